"""From the paths that a user gives to a list of products, each with its label files."""

import logging
import os
import re
from collections.abc import Sequence

from pydantic import BaseModel

from sarforge import storage
from sarforge.errors import ConfigError
from sarforge.io import discover
from sarforge.io.labels import is_label_file, pair_labels
from sarforge_platform.ingest.contact_sheet import CONTACT_SHEET
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.skips import Skip, SkipKind

_LABEL_FOLDER = re.compile(r"(.*[-_ ])?(masks?|labels?|heights?|reflectivity)", re.IGNORECASE)
_POLARISATION_GROUP = re.compile(r"[-_. ]?\{[HV]{2}(,[HV]{2})+\}", re.IGNORECASE)
_LOOKS_LIKE_A_LABEL = "named like a label. Pass labels with --masks or --heights."
_log = logging.getLogger(__name__)


class Product(BaseModel, frozen=True):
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


def _normal(uri: storage.Uri) -> str:
    return (
        storage.absolute(uri) if storage.is_remote(uri) else os.path.normpath(storage.absolute(uri))
    )


def _is_within(uri: str, folder: str) -> bool:
    return uri == folder or uri.startswith(f"{folder}/")


def _printable(uri: str) -> str:
    return storage.redact(uri).encode(errors="backslashreplace").decode()


def _locate(uri: str, source: str) -> Product:
    shown = storage.redact(uri)
    root = storage.redact(source) if uri.startswith(f"{source}/") else shown.rpartition("/")[0]
    return Product(uri=uri, root=root, path=shown[len(root) + 1 :])


def _is_label(product: Product, source: str, label_roots: Sequence[str]) -> bool:
    if any(_is_within(product.uri, root) and not _is_within(source, root) for root in label_roots):
        return True
    named_so = is_label_file(product.uri) or any(map(_LABEL_FOLDER.fullmatch, product.folders))
    return named_so and product.uri != source


def find_products(
    sources: Sequence[storage.Uri], out: str, options: IngestOptions
) -> tuple[list[Product], list[Skip]]:
    """The products in `sources`, sorted and each once, and the files that are not products."""
    out = _normal(out)
    label_roots = [_normal(root) for root in (options.masks, options.heights) if root]
    products: dict[str, Product] = {}
    skips: dict[str, Skip] = {}

    def skip(uri: str, reason: str, kind: SkipKind = "ignored") -> None:
        reason = reason.encode(errors="backslashreplace").decode()
        skips[uri] = Skip(source=_printable(uri), kind=kind, reason=reason)

    for source in sorted(set(map(_normal, sources))):
        if source == out:
            raise ConfigError(f"{_printable(out)}: is both a source and --out. Choose a new --out.")
        found = discover([source])
        for uri, reason in found.skipped:
            if not _is_within(uri, out):
                skip(uri, reason, "unsuitable" if reason.startswith("empty") else "ignored")
        for uri in found.products:
            if _is_within(uri, out) and not _is_within(source, out):
                continue
            if _printable(uri) != storage.redact(uri):
                skip(uri, "its name is not valid UTF-8. Rename it.", "failed")
            elif uri.endswith(f"/{CONTACT_SHEET}"):
                skip(uri, "the contact sheet of a shard set.")
            elif _is_label(product := _locate(uri, source), source, label_roots):
                skip(uri, "a label." if label_roots else _LOOKS_LIKE_A_LABEL)
            else:
                products.setdefault(uri, product)
    if unused := [s for s in skips.values() if s.reason == _LOOKS_LIKE_A_LABEL]:
        _log.warning("%s (of %d such files): %s", unused[0].source, len(unused), unused[0].reason)
    labelled = _with_labels([products[uri] for uri in sorted(products)], options)
    return labelled, [skips[uri] for uri in sorted(skips) if uri not in products]


def _with_labels(products: list[Product], options: IngestOptions) -> list[Product]:
    for layer, labels in (("mask", options.masks), ("height", options.heights)):
        if labels is None or not products:
            continue
        # The label of scene_{HH,HV}.tif is named after scene.tif.
        uris = {_POLARISATION_GROUP.sub("", product.uri): product.uri for product in products}
        pairs = {uris[name]: label for name, label in pair_labels(uris, labels).items()}
        if bare := [product.path for product in products if product.uri not in pairs]:
            _log.warning(
                "%d of %d products have no %s, such as %s.",
                len(bare),
                len(products),
                layer,
                bare[0],
            )
        products = [p.model_copy(update={layer: pairs.get(p.uri)}) for p in products]
    return products
