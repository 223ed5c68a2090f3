"""Finding the images of a pixel-labelled data set, and the label file of each."""

import logging
from typing import Literal

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io import discover
from sarforge.io.groups import files_of
from sarforge.io.labels import is_label_file, pair_labels, whu_opt_sar
from sarforge_eval.datasets.source import subfolders

Layer = Literal["mask", "height", "reflectivity"]
_FOLDERS: dict[Layer, tuple[str, ...]] = {
    "mask": ("masks", "mask", "labels", "label", "labelhand", "gt", whu_opt_sar.LABELS),
    "height": ("heights", "height", "labels", "label"),
    "reflectivity": ("reflectivity",),
}
logger = logging.getLogger(__name__)


def label_location(folder: str, layer: Layer, given: str | None) -> str | None:
    """`given` is tried within `folder` first, so that one name serves every split."""
    if given:
        inside = storage.join(folder, given)
        relative = not (storage.is_remote(given) or given.startswith("/"))
        return (
            inside if relative and storage.is_folder(folder) and storage.exists(inside) else given
        )
    found = subfolders(folder)
    return next((found[name] for name in _FOLDERS[layer] if name in found), None)


def find_images(folder: str, labels: str | None = None) -> list[str]:
    """The products in `folder` (or that one file), without those that are labels."""
    if not storage.is_folder(folder):
        return list(discover(folder).products)
    found = subfolders(folder)
    others = [found[name] for names in _FOLDERS.values() for name in names if name in found]
    if labels and storage.absolute(labels) != storage.absolute(folder):
        others.append(labels)
    excluded = tuple(f"{storage.absolute(uri)}/" for uri in others)
    whu = whu_opt_sar.folders_of(folder)
    products = discover(whu[0] if whu else found.get("images", folder)).products
    images = [p for p in products if not f"{p}/".startswith(excluded) and not is_label_file(p)]
    if not images:
        raise DataError(f"{storage.redact(folder)}: holds no image that SARForge reads.")
    return images


def find_labelled(folder: str, layer: Layer, given: str | None) -> dict[str, str]:
    """The label file of each image. Without a folder of their own, labels lie beside the images."""
    labels = label_location(folder, layer, given)
    images = find_images(folder, labels)
    if labels is None and not storage.is_folder(folder):
        raise DataError(f"{storage.redact(folder)}: name this image's label file with --labels.")
    # Files of one polarisation each share the label of the name without it.
    names = {_without_group(image): image for image in images}
    pairs = {names[n]: label for n, label in pair_labels(names, labels or folder).items()}
    if unlabelled := [image for image in images if image not in pairs]:
        first = storage.redact(unlabelled[0])
        logger.warning(
            "%d images have no label and are left out: %s first.", len(unlabelled), first
        )
    return pairs


def _without_group(uri: str) -> str:
    if len(files_of(uri)) == 1:
        return uri
    before, _, rest = uri.rpartition("{")
    return before.rstrip("_-.") + rest.partition("}")[2]
