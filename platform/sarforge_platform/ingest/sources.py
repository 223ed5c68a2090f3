"""From the sources of an ingest to its products, each with its label files."""

from collections.abc import Sequence

from sarforge import storage
from sarforge.errors import ConfigError
from sarforge.io import products
from sarforge.io.labels import whu_opt_sar
from sarforge.io.products import Product, Skip
from sarforge_platform.ingest.options import IngestOptions


def find_products(
    sources: Sequence[storage.Uri], out: str, options: IngestOptions
) -> tuple[list[Product], list[Skip]]:
    """The products in `sources`, and the files that are not products."""
    if products.normal(out) in map(products.normal, sources):
        name = products.printable(storage.redact(out))
        raise ConfigError(f"{name}: is both a source and --out. Choose a new --out.")
    found, skips = products.find_products(sources, (options.masks, options.heights), out)
    for layer, labels in (("mask", options.masks), ("height", options.heights)):
        if labels is not None and found:
            pairs = products.find_labels(found, labels, layer, options.read)
            found = [
                product.model_copy(update={layer: pairs.get(product.uri)}) for product in found
            ]
    return found, skips


def with_layout(
    sources: Sequence[storage.Uri], options: IngestOptions
) -> tuple[Sequence[storage.Uri], IngestOptions]:
    """A folder of sar/ and lbl/ stands for its radar images and their masks, and for no more."""
    for source in filter(storage.is_folder, sources):
        name = storage.redact(source)
        if whu_opt_sar.folders_of(storage.join(source, "train")):
            raise ConfigError(
                f"{name}: holds splits, and only one is for training. Give its train/."
            )
        if folders := whu_opt_sar.folders_of(source):
            if len(sources) > 1:
                raise ConfigError(
                    f"{name}: has masks of its own. Ingest it alone, to the same --out."
                )
            images, masks = folders
            is_whu = whu_opt_sar.are_sheets(
                [n for n in storage.list_names(masks) if n.endswith(".tif")]
            )
            sensor = options.sensor or (whu_opt_sar.SENSOR if is_whu else None)
            return [images], options.model_copy(
                update={"masks": options.masks or masks, "sensor": sensor}
            )
    return sources, options
