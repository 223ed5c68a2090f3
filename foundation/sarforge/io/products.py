"""The one way from the paths that a user gives to a list of radar products and their labels."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import DataError, ReadError, SarforgeError, StorageError
from sarforge.io import ReadOptions, open_scenes
from sarforge.io.discovery import accompanying, discover
from sarforge.io.folders import holds_labels
from sarforge.io.groups import files_of
from sarforge.io.labels import LabelsMissError, is_label_file, pair_labels
from sarforge.io.labels.placing import place
from sarforge.io.labels.shapes import read_shapes

CONTACT_SHEET = "contact-sheet.png"
LOOKS_LIKE_A_LABEL = (
    "named like a label. Give it as one, with --masks or --heights, or else as a source of its own."
)
_WRITTEN_BY_PREDICT = re.compile(
    r"\.(reflectivity|probabilities|classes|height_m|unfamiliar)\.tif$"
)
_NOTES_SHOWN = 10
logger = logging.getLogger(__name__)

SkipKind = Literal["failed", "unsuitable", "duplicate", "ignored"]


class Skip(BaseModel, frozen=True):
    """A file that is left out, and why."""

    source: str
    kind: SkipKind
    """failed: unreadable. unsuitable: too small, or empty. ignored: not a scene."""
    reason: str


class Product(BaseModel, frozen=True):
    """A radar product that was found, with its label files."""

    uri: str
    root: str
    """The source folder it was found in; its own folder if it was given directly. Redacted."""
    path: str
    """Below `root`."""
    mask: str | None = None
    height: str | None = None

    @property
    def folders(self) -> list[str]:
        return self.path.split("/")[:-1]


def printable(text: str) -> str:
    """With the bytes of a file name that is not UTF-8 spelled out."""
    return text.encode(errors="backslashreplace").decode()


def failure(uri: str, source: str, error: Exception) -> Skip:
    """Blame the product at `uri` for `error`, unless its whole store is at fault."""
    if isinstance(error, StorageError):
        storage.check_reachable(uri)
    reason = str(error).removeprefix(f"{storage.redact(uri)}: ")
    if not isinstance(error, SarforgeError):
        reason = f"could not be read ({type(error).__name__}: {reason})."
    return Skip(source=source, kind="failed", reason=reason.replace(uri, storage.redact(uri)))


def normal(uri: storage.Uri) -> str:
    """One spelling for each place."""
    absolute = storage.absolute(uri)
    return absolute if storage.is_remote(uri) else os.path.normpath(absolute)


def _is_within(uri: str, folder: str) -> bool:
    return uri == folder or uri.startswith(f"{folder}/")


def _locate(uri: str, source: str) -> Product:
    shown = storage.redact(uri)
    root = storage.redact(source) if uri.startswith(f"{source}/") else shown.rpartition("/")[0]
    return Product(uri=uri, root=root, path=shown[len(root) + 1 :])


def _not_radar(product: Product, source: str, labels: Sequence[str]) -> str | None:
    """Why a file that could be read is no scene. One that is named outright always is."""
    if any(_is_within(product.uri, root) and not _is_within(source, root) for root in labels):
        return "a label."
    if product.uri == source:
        return None
    if product.uri.endswith(f"/{CONTACT_SHEET}"):
        return "the contact sheet of a shard set."
    if is_label_file(product.uri) or any(map(holds_labels, product.folders)):
        return "a label." if labels else LOOKS_LIKE_A_LABEL
    return "a map that a model wrote." if _WRITTEN_BY_PREDICT.search(product.uri) else None


def find_products(
    sources: Iterable[storage.Uri], labels: Iterable[str | None] = (), without: str | None = None
) -> tuple[list[Product], list[Skip]]:
    """The products in files and folders, sorted and each once, and the files that are not.

    `labels` are files or folders that hold labels. What lies in the folder `without` is passed
    over, unless a source lies there too.
    """
    label_roots = [normal(root) for root in labels if root]
    products: dict[str, Product] = {}
    skips: dict[str, Skip] = {}

    def skip(uri: str, reason: str, kind: SkipKind = "ignored") -> None:
        skips[uri] = Skip(
            source=printable(storage.redact(uri)), kind=kind, reason=printable(reason)
        )

    # A shell's wildcard names a product's masks and angles along with its images.
    beside = accompanying(given := sorted(set(map(normal, sources))))
    for source in given:
        if source in beside and len(beside) < len(given) and not storage.is_folder(source):
            skip(source, beside[source])
            continue
        found = discover([source])
        excluded = normal(without) if without and not _is_within(source, normal(without)) else None
        for uri, reason in found.skipped:
            if not (excluded and _is_within(uri, excluded)):
                skip(uri, reason, "unsuitable" if reason.startswith("empty") else "ignored")
        for uri in found.products:
            if excluded and _is_within(uri, excluded):
                continue
            if printable(uri) != uri:
                skip(uri, "its name is not valid UTF-8. Rename it.", "failed")
            elif why := _not_radar(product := _locate(uri, source), source, label_roots):
                skip(uri, why)
            else:
                products.setdefault(uri, product)
    left_out = [skips[uri] for uri in sorted(skips) if uri not in products]
    if unused := [skip for skip in left_out if skip.reason == LOOKS_LIKE_A_LABEL]:
        logger.warning("%s (of %d such files): %s", unused[0].source, len(unused), unused[0].reason)
    return [products[uri] for uri in sorted(products)], left_out


def find_labels(
    products: Sequence[Product], labels: str, layer: str, read: ReadOptions | None = None
) -> dict[str, str]:
    """The label file of each product that has one, by its URI. Warns of those that have none."""
    uris = {_without_group(product.uri): product.uri for product in products}
    pairs = {uris[name]: label for name, label in pair_labels(uris, labels).items()}
    if len(pairs) > 1 == len(set(pairs.values())):
        pairs = _under_shapes(pairs, read)
    if bare := [product.path for product in products if product.uri not in pairs]:
        logger.warning(
            "%d of %d products have no %s, such as %s.", len(bare), len(products), layer, bare[0]
        )
    return pairs


def _under_shapes(pairs: Mapping[str, str], read: ReadOptions | None) -> dict[str, str]:
    """Of products that share one file of shapes, those that its shapes touch."""
    (labels,), kept = set(pairs.values()), {}
    name, layers = storage.redact(labels), read_shapes(labels).layers
    for uri in pairs:
        try:
            scenes = open_scenes(uri, read or ReadOptions())
        except ReadError:
            kept[uri] = labels  # it is reported when its turn comes
            continue
        if any(scene.georeference is None for scene in scenes):
            raise DataError(
                f"{storage.redact(uri)}: has no georeference, so {name} cannot label it along "
                "with others. Give a folder with a label file named after each image."
            )
        placed = (place(x, s.shape[1:], s.georeference, name) for s in scenes for x in layers)
        if any(len(shapes.indices) for shapes in placed):
            kept[uri] = labels
    if not kept:
        raise LabelsMissError.of(name, f"any of the {len(pairs)} images")
    return kept


def _without_group(uri: str) -> str:
    """The label of scene_{HH,HV}.tif is named after scene.tif."""
    if len(files_of(uri)) == 1:
        return uri
    before, _, rest = uri.rpartition("{")
    return re.sub(r"[-_. ]$", "", before) + rest.partition("}")[2]


def log_notes(notes: Mapping[str, int]) -> None:
    """Warn of what was guessed about the files, once for each guess."""
    for note, count in Counter(notes).most_common(_NOTES_SHOWN):
        logger.warning("%s", f"{count:,} scene{'s' * (count != 1)}: {note}")
    if len(notes) > _NOTES_SHOWN:
        logger.warning(
            "There are %d more notes. `sarforge inspect` shows each file's.",
            len(notes) - _NOTES_SHOWN,
        )
