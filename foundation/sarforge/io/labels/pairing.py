"""Which label file belongs to which image."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import PurePosixPath

from sarforge import storage
from sarforge.errors import DataError
from sarforge.io.labels.shapes import holds_shapes

EXTENSIONS = (".png", ".bmp", ".gif", ".tif", ".tiff", ".mat", ".npy")
SHAPE_EXTENSIONS = (".geojson", ".gpkg", ".shp")
_UNSURE_EXTENSIONS = (".json", ".zip")
"""Products and their metadata end in these too."""
_LABEL_WORD = r"(?:labels?(?:hand|2d|3d)?|masks?|gt|truth|heights?|n?dsm|agl|reflectivity)"
_IMAGE_WORD = r"(?:images?|img|sar|s1(?:hand)?|slc|pauli)"
_ROLE = re.compile(f"{_LABEL_WORD}|{_IMAGE_WORD}")
_AFFIX = re.compile(f"[-_. ](?:{_ROLE.pattern})$|^(?:{_ROLE.pattern})[-_. ]")
_LABEL_AFFIX = re.compile(f"[-_. ]{_LABEL_WORD}$|^{_LABEL_WORD}[-_. ]")
logger = logging.getLogger(__name__)


def _path(uri: str) -> PurePosixPath:
    return PurePosixPath(unicodedata.normalize("NFC", uri).casefold())


def _folders(path: PurePosixPath) -> tuple[str, ...]:
    return tuple(part for part in path.parent.parts if not _ROLE.fullmatch(part))


def is_label_file(uri: str) -> bool:
    """True if the name marks the file as a label, as in X_label.png."""
    path = _path(uri)
    if path.suffix in (*SHAPE_EXTENSIONS, *_UNSURE_EXTENSIONS):
        return bool(_LABEL_AFFIX.search(path.stem) or re.fullmatch(_LABEL_WORD, path.stem))
    return path.suffix in EXTENSIONS and _LABEL_AFFIX.search(path.stem) is not None


def pair_labels(images: Iterable[str], labels: storage.Uri) -> dict[str, str]:
    """The label file of each image that has one. `labels` is a folder, or one image's file.

    A label repeats its image's name, with or without the extension, and with or without a word
    such as `_label` or `_mask`. Its path within `labels` is the end of its image's path.
    A file of shapes that is given outright, or is the folder's only one, is every image's label.
    """
    images, name = list(images), storage.redact(labels)
    if not storage.exists(labels):
        raise DataError(f"{name}: no such label file or folder.")
    own = set(map(storage.absolute, images))
    if not storage.is_folder(labels):
        if len(own) != 1 and not holds_shapes(labels):
            raise DataError(f"{name}: one label file for {len(own)} images. Give a folder of them.")
        return dict.fromkeys(images, storage.absolute(labels))

    exact, loose = defaultdict(list), defaultdict(list)
    is_apart = not any(uri.startswith(f"{storage.absolute(labels)}/") for uri in own)
    ranks: dict[str, int] = {}
    for relative in storage.list_files(labels):
        path, uri = _path(relative), storage.join(storage.absolute(labels), relative)
        unsure = _UNSURE_EXTENSIONS if is_apart or is_label_file(uri) else ()
        kinds = [path.suffix in kind for kind in (EXTENSIONS, SHAPE_EXTENSIONS, unsure)]
        if any(kinds) and not path.name.startswith(".") and uri not in own:
            ranks[uri] = kinds.index(True)
            exact[_folders(path), path.stem].append(uri)
            loose[_folders(path), _AFFIX.sub("", path.stem)].append(uri)

    pairs: dict[str, str] = {}
    owners: dict[str, str] = {}
    for image in images:
        path = _path(storage.absolute(image))
        folders, bare = _folders(path), _AFFIX.sub("", path.stem)
        keys = [(exact, path.name), (loose, path.name), (exact, path.stem), (loose, bare)]
        tried = (t.get((folders[i:], key)) for i in range(len(folders) + 1) for t, key in keys)
        every = [uris for uris in tried if uris]
        best = min((ranks[uri] for uris in every for uri in uris), default=0)  # a mask, if any
        found = next(filter(None, ([u for u in uris if ranks[u] == best] for uris in every)), [])
        if len(found) > 1:
            raise DataError(
                f"{storage.redact(image)}: both {storage.redact(found[0])} and "
                f"{storage.redact(found[1])} could be its label. Name one, or move the other away."
            )
        if found and owners.setdefault(found[0], image) != image:
            raise DataError(
                f"{storage.redact(found[0])}: fits both {storage.redact(owners[found[0]])} and "
                f"{storage.redact(image)}. Lay the labels out in the same subfolders as the images."
            )
        if found:
            pairs[image] = found[0]
    drawn = [uri for uri in ranks if ranks[uri] == 1] or [uri for uri in ranks if ranks[uri]]
    if not pairs and len(drawn) == 1:
        return dict.fromkeys(images, drawn[0])
    if not pairs:
        raise DataError(
            f"{name}: no file here is named after an image. The label of a/X.tif is a/X.png or "
            f"a/X_label.png, in any of {', '.join((*EXTENSIONS, *SHAPE_EXTENSIONS))}. "
            "Shapes for all the images go in one file."
        )
    worst = max(ranks[uri] for uri in owners)
    unused = sorted(uri for uri in ranks if uri not in owners and ranks[uri] <= worst)
    if unused and is_apart:
        logger.warning(
            "%d label files belong to no image, such as %s.", len(unused), storage.redact(unused[0])
        )
    return pairs
