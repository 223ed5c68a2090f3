"""The folders of a detection data set: which files are its labels, and of which images."""

import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Literal

from sarforge import storage
from sarforge.core.settings import read_yaml
from sarforge.errors import DataError
from sarforge.io.boxes.coco import looks_like_coco
from sarforge.io.boxes.text import looks_like_boxes
from sarforge.io.boxes.voc import looks_like_voc
from sarforge.io.folders import LABEL_FOLDERS, SPLIT_NAMES
from sarforge.io.labels.pairing import EXTENSIONS as MASK_EXTENSIONS

Format = Literal["COCO", "Pascal VOC", "YOLO or DOTA"]
YAML = (".yaml", ".yml")
_FORMATS: dict[Format, tuple[str, Callable[[str], bool]]] = {
    "COCO": (".json", looks_like_coco),
    "Pascal VOC": (".xml", looks_like_voc),
    "YOLO or DOTA": (".txt", looks_like_boxes),
}
_IMAGE_FOLDER = re.compile(r"(jpeg|png)?(images?|imgs?)")
_LABEL_FOLDER = re.compile(r"annotations?|ann(file)?s|labels?(txt)?|xmls?")
_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX/)")
_NO_LABELS = re.compile(
    r"(^|/)(imagesets/|(classes|labels|readme[^/]*|train|trainval|val|valid|test)\.txt$)|\.aux\.xml$"
)
_SNIFFED_FILES, _SNIFFED_BYTES = 24, 2**16


def plain(path: str) -> str:
    """One spelling of a path, as Windows, macOS and Linux may have written it."""
    return unicodedata.normalize("NFC", path).casefold().replace("\\", "/")


def stem(path: str) -> str:
    """A file's name without its folder and extension."""
    return posixpath.splitext(posixpath.basename(plain(path)))[0]


def _words(path: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", plain(path))


def split_in(path: str) -> str | None:
    """The split that a path such as images/train2017 names, if it names exactly one."""
    names = SPLIT_NAMES | {"trainval": "train"}
    splits = {names[word] for word in _words(path) if word in names}
    return splits.pop() if len(splits) == 1 else None


def _is_role(word: str) -> bool:
    return bool(_IMAGE_FOLDER.fullmatch(word) or _LABEL_FOLDER.fullmatch(word))


def _without_copies(paths: Iterable[str]) -> list[str]:
    """Beside Annotations/ and JPEGImages/, folders such as Annotations_test/ hold copies."""
    paths = [path for path in paths if not _HIDDEN.search(path)]
    folders = {plain(posixpath.dirname(path)) for path in paths}

    def is_copy(folder: str) -> bool:
        above, name = posixpath.split(folder)
        role, _, rest = name.partition("_")
        return bool(rest) and _is_role(role) and posixpath.join(above, role) in folders

    copies = set(filter(is_copy, folders))
    return [path for path in paths if plain(posixpath.dirname(path)) not in copies]


def _start(uri: str) -> str:
    with storage.open_file(uri) as file:
        start = file.read(_SNIFFED_BYTES)
    return start.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")


@dataclass(frozen=True, eq=False)
class Layout:
    """Paths are relative to `root`, except those of labels, which are relative to `label_root`."""

    root: str
    files: list[str]
    label_root: str
    label_files: list[str]
    yaml: str | None = None
    """The URI of the data.yaml, if the user has named it."""

    @classmethod
    def of(cls, data: str, labels: str | None = None) -> "Layout":
        """`data` is a folder, a data.yaml, a COCO file or one image."""
        data, yaml = storage.absolute(data), None
        if not storage.exists(data):
            storage.check_reachable(data)
            raise DataError(f"{storage.redact(data)}: no such file or folder.")
        root, _, name = (data, "", "") if storage.is_folder(data) else data.rpartition("/")
        if name.lower().endswith(YAML):
            yaml, path, name = data, str(read_yaml(data).get("path") or "."), ""
            stated = path if path.startswith("/") else storage.join(root, path)
            root = storage.absolute(stated) if storage.is_folder(stated) else root
        elif name.lower().endswith(".json"):
            above, _, folder = root.rpartition("/")
            labels, name = labels or data, ""
            root = above if _LABEL_FOLDER.fullmatch(plain(folder)) else root
        files = [name] if name else _without_copies(storage.list_files(root))
        if not labels:
            return cls(root, files, root, files, yaml)
        is_inside = not storage.is_remote(labels) and not labels.startswith("/")
        inside = f"/{plain(labels).strip('/')}/"
        if is_inside and (own := [path for path in files if inside in f"/{plain(path)}/"]):
            return cls(root, files, root, own, yaml)  # so that one name serves every split
        if not storage.exists(labels := storage.absolute(labels)):
            raise DataError(f"{storage.redact(labels)}: no such label file or folder.")
        if storage.is_folder(labels):
            return cls(root, files, labels, _without_copies(storage.list_files(labels)), yaml)
        folder, _, name = labels.rpartition("/")
        return cls(root, files, folder, [name], yaml)

    def label_uri(self, path: str) -> str:
        return storage.join(self.label_root, path)

    @cached_property
    def formats(self) -> dict[Format, list[str]]:
        """The label files of each format that is here."""
        found = {kind: self._files_of(*rule) for kind, rule in _FORMATS.items()}
        return {kind: paths for kind, paths in found.items() if paths}

    def _files_of(self, suffix: str, looks_right: Callable[[str], bool]) -> list[str]:
        """A few files speak for their folder, so that a damaged one is not passed over."""
        folders = defaultdict(list)
        for path in self.label_files:
            if plain(path).endswith(suffix) and not _NO_LABELS.search(plain(path)):
                folders[posixpath.dirname(path)].append(path)
        others = {stem(path) for path in self.files if not plain(path).endswith(suffix)}
        found = []
        for folder, paths in folders.items():
            starts = (_start(self.label_uri(path)) for path in paths)
            if suffix == ".json":  # a file for each split, or else the metadata of each image
                sniffed = zip(paths[:_SNIFFED_FILES], starts, strict=False)
                found += [path for path, start in sniffed if looks_right(start)]
                continue
            named = [path for path in paths if {stem(path), stem(stem(path))} & others]
            is_apart = any(map(_LABEL_FOLDER.fullmatch, _words(folder)))
            is_sure = is_apart and suffix == ".txt"
            if (named and is_sure) or any(map(looks_right, islice(starts, _SNIFFED_FILES))):
                found += paths if is_apart or len(self.files) == 1 else named
        return found

    def holds_boxes(self) -> bool:
        """False if the boxes only accompany masks, or chips in class folders."""
        mask_folders = {name for names in LABEL_FOLDERS.values() for name in names}
        for path in map(plain, self.label_files):
            if path.endswith(MASK_EXTENSIONS) and mask_folders & set(path.split("/")[:-1]):
                return False
        paths = next(iter(self.formats.values()), [])
        folders = {posixpath.dirname(path) for path in paths}
        classes = {f for f in folders if not any(map(_is_role, _words(f))) and f}
        classes -= {f for f in classes if split_in(posixpath.basename(f))}
        return bool(paths) and len(classes) < 2


class ImageIndex:
    """Finds the image that a label file, or an entry in a list, is for."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._by_name, self._by_stem = defaultdict(list), defaultdict(list)
        for path in paths:
            self._by_name[posixpath.basename(plain(path))].append(path)
            self._by_stem[stem(re.sub(r"[-_. ]?\{.*\}", "", path))].append(path)

    def find(self, name: str, near: str, origin: str) -> str | None:
        """`name` may have folders, and may lack its extension. `near` is where it was named.

        Among namesakes, the one whose folders are most like those wins.
        """
        folder, last = posixpath.split(plain(name))
        found = self._by_name.get(last) or self._by_stem.get(last) or self._by_stem.get(stem(last))
        if not found or len(found) == 1:
            return found[0] if found else None
        wanted, split = set(_words(f"{near}/{folder}")), split_in(f"{near}/{folder}")

        def likeness(path: str) -> tuple[bool, bool, int, bool]:
            words = set(_words(own := posixpath.dirname(path)))
            unlike = sum(not _is_role(word) for word in words ^ wanted)
            is_exact = bool(folder) and f"/{plain(own)}".endswith(f"/{folder}")
            return (
                split_in(own) == split,
                is_exact,
                -unlike,
                any(map(_IMAGE_FOLDER.fullmatch, words)),
            )

        best, second = sorted(found, key=likeness, reverse=True)[:2]
        if likeness(best) == likeness(second):
            raise DataError(
                f"{origin}: fits both {best} and {second}. Rename one, or move it away."
            )
        return best
