"""Sources that hold their own masks, in the layout of WHU-OPT-SAR."""

from collections.abc import Sequence

from sarforge import storage
from sarforge.errors import ConfigError
from sarforge.io.labels import whu_opt_sar
from sarforge_platform.ingest.options import IngestOptions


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
