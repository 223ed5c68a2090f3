"""From a folder of images and box labels, in any format and layout, to each image's `Boxes`."""

import logging
import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.errors import ConfigError, DataError, suggest
from sarforge.io import ReadOptions, Scene, open_scenes
from sarforge.io.boxes.boxes import Boxes
from sarforge.io.boxes.coco import read_coco
from sarforge.io.boxes.layout import YAML, ImageIndex, Layout, plain, split_in, stem
from sarforge.io.boxes.lists import class_names, listed_splits
from sarforge.io.boxes.shapes import read_outlines
from sarforge.io.boxes.sheet import OUTLINE_NOTE, Sheet
from sarforge.io.boxes.text import read_lines
from sarforge.io.boxes.voc import read_voc, recounted
from sarforge.io.groups import files_of
from sarforge.io.labels.legend import fold
from sarforge.io.labels.pairing import SHAPE_EXTENSIONS
from sarforge.io.labels.shapes import holds_shapes
from sarforge.io.products import Product, find_labels, find_products, log_notes

MAX_CLASSES = 1000
Labels = dict[str, tuple[Callable[[Scene], Sheet], str | None]]
"""By an image's path: what reads its labels, and the split that their file's name gives."""
logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelledImage:
    """An image's URI, split and boxes."""

    uri: str
    split: str
    """"train", "validation" or "test". In a set without splits, all images are "train"."""
    boxes: Boxes
    """In the file's own rows and columns."""


@dataclass(frozen=True, eq=False)
class BoxLabels:
    """What `read_boxes` returns."""

    format: str
    classes: tuple[str, ...]
    images: tuple[LabelledImage, ...]


def holds_boxes(data: str, labels: str | None = None) -> bool:
    """True for COCO, Pascal VOC, YOLO or DOTA labels. Shapes in a GIS file may as well be masks."""
    if not labels and not storage.is_folder(data):
        return data.lower().endswith(YAML) or (
            data.lower().endswith(".json") and "COCO" in Layout.of(data).formats
        )
    return Layout.of(data, labels).holds_boxes()


def read_boxes(
    data: storage.Uri,
    labels: str | None = None,
    classes: Sequence[str] = (),
    attribute: str | None = None,
    read: ReadOptions | None = None,
    without_test: bool = False,
) -> BoxLabels:
    """Read and check the labels of a folder, a data.yaml, a COCO file or one image.

    `labels` names the label file or folder where it is not found. `classes` are the only names
    allowed, and those of YOLO's numbers. Without them, the classes are those that have a box, in
    alphabetical order. `attribute` holds the class of each shape in a GIS file. With
    `without_test`, the test split is left out.
    """
    layout = Layout.of(str(data), labels)
    products = _products(layout, labels)
    index = ImageIndex(products)
    names = dict(enumerate(classes)) or class_names(layout)
    kind, paths = next(iter(layout.formats.items()), ("shapes", []))
    if len(layout.formats) > 1:
        logger.warning("Of labels in several formats, %s is read. --labels picks another.", kind)
    if kind == "COCO":
        found = _coco_labels(layout, paths, index)
    elif paths:
        reader = read_voc if kind == "Pascal VOC" else partial(read_lines, names=names)
        found = _file_labels(layout, paths, index, reader)
    else:
        found = _shape_labels(layout, products, bool(labels), attribute, classes, read)
    if paths:
        _report_unlabelled(products, found)

    listed = listed_splits(layout, list(products), index)
    if unlisted := [path for path in found if listed and path not in listed]:
        logger.warning("%d images are in no split, such as %s.", len(unlisted), unlisted[0])
    splits = {
        path: listed.get(path) or found[path][1] or split_in(posixpath.dirname(path)) or "train"
        for path in sorted(found.keys() - unlisted)
    }
    paths = [path for path, split in splits.items() if not (without_test and split == "test")]
    sheets, shapes = {}, {}
    with progress("Reading labels", len(paths)) as update:
        for path in paths:
            scene = open_one_scene(products[path].uri, read)
            sheets[path], shapes[path] = found[path][0](scene), scene.shape[1:]
            update(len(sheets))
    if kind == "Pascal VOC":
        sheets = dict(zip(paths, recounted([*sheets.values()], [*shapes.values()]), strict=True))
    known = list(classes if kind == "COCO" else names.values())
    chosen = _classes(sheets.values(), known, bool(classes), layout)
    indices = {fold(name): number for number, name in enumerate(chosen)}
    images = [
        LabelledImage(
            products[path].uri,
            splits[path],
            sheet.boxes(shapes[path], path, indices),
        )
        for path, sheet in sheets.items()
    ]
    notes = Counter(note for sheet in sheets.values() for note in sheet.notes)
    if kind != "shapes":
        notes.update(OUTLINE_NOTE for s in sheets.values() if any(m.is_outline for m in s.marks))
    log_notes(notes)
    return BoxLabels(kind, chosen, tuple(images))


def open_one_scene(uri: str, read: ReadOptions | None) -> Scene:
    """Raises if the product holds several, since boxes belong to one."""
    scene, *others = open_scenes(uri, read)
    if others:
        raise DataError(
            f"{scene.source}: holds {len(others) + 1} scenes, and boxes belong to one. "
            f"Choose it, as in --part {scene.part}."
        )
    return scene


def _products(layout: Layout, labels: str | None) -> dict[str, Product]:
    """By their paths in the layout."""
    is_lone = len(layout.files) == 1
    source = storage.join(layout.root, layout.files[0]) if is_lone else layout.root
    kept = {posixpath.dirname(path) for path in layout.files}
    products = {
        product.path: product
        for product in find_products([source], [labels or layout.root])[0]
        if posixpath.dirname(product.path) in kept
        or len(files_of(product.uri)) > 1
        or storage.is_folder(product.uri)
    }
    if not products:
        raise DataError(f"{storage.redact(source)}: holds no image that SARForge reads.")
    return products


def _report_strays(strays: Sequence[str], found: Labels, layout: Layout) -> None:
    if not found:
        raise DataError(
            f"{storage.redact(layout.root)}: no image here is named as a label says, such as "
            f"{strays[0] if strays else 'X.jpg for X.txt'}. Give the folder that holds both."
        )
    if strays:
        logger.warning("%d labels belong to no image, such as %s.", len(strays), strays[0])


def _report_unlabelled(products: Mapping[str, Product], found: Labels) -> None:
    """Namesakes of labelled images in other folders are masks, previews and the like."""
    stems = set(map(stem, found))
    folders = set(map(posixpath.dirname, found))
    bare = [p for p in products if p not in found]
    if bare := [p for p in bare if posixpath.dirname(p) in folders or stem(p) not in stems]:
        logger.warning(
            "%d images have no labels and are left out, such as %s. An image without targets "
            "needs an empty label file, or an entry in the COCO file.",
            *(len(bare), bare[0]),
        )


def _coco_labels(layout: Layout, paths: Sequence[str], index: ImageIndex) -> Labels:
    """Where files are named after splits, any others hold all of them again, or a part."""
    paths = [path for path in paths if split_in(path)] or paths
    order = ("test", "validation", "train", None)
    found: Labels = {}
    strays = []
    for path in sorted(
        paths, key=lambda p: (order.index(split_in(p)), "instances" not in p, len(p))
    ):
        uri, own = layout.label_uri(path), set()
        for name, sheet in read_coco(uri).items():
            image = index.find(name, posixpath.splitext(path)[0], f"{sheet.source}: {name}")
            if image is None:
                strays.append(f"{name} in {path}")
                continue
            if image in own:
                raise DataError(f"{sheet.source}: two of its images can only be {image}.")
            own.add(image)
            found.setdefault(image, (partial(_constant, sheet), split_in(path)))
    _report_strays(strays, found, layout)
    return found


def _constant(sheet: Sheet, scene: Scene) -> Sheet:
    return sheet


def _file_labels(
    layout: Layout, paths: Sequence[str], index: ImageIndex, reader: Callable[[str], Sheet]
) -> Labels:
    found: Labels = {}
    owners: dict[str, str] = {}
    strays = []
    for path in paths:
        uri, folder = layout.label_uri(path), posixpath.dirname(path)
        is_lone = len(paths) == len(layout.files) == 1
        image = layout.files[0] if is_lone else index.find(stem(path), folder, storage.redact(uri))
        if image is None:
            strays.append(path)
        elif owners.setdefault(image, path) != path:
            raise DataError(
                f"{storage.redact(uri)}: is for {image}, and so is {owners[image]}. "
                "Name one folder of labels with --labels."
            )
        else:
            found[image] = partial(_constant, reader(uri)), split_in(folder)
    _report_strays(strays, found, layout)
    return found


def _shape_labels(
    layout: Layout,
    products: Mapping[str, Product],
    is_given: bool,
    attribute: str | None,
    classes: Sequence[str],
    read: ReadOptions | None,
) -> Labels:
    suffixes = (*SHAPE_EXTENSIONS, *[".json", ".zip"] * is_given)
    drawn = [layout.label_uri(p) for p in layout.label_files if plain(p).endswith(suffixes)]
    if not drawn or not holds_shapes(drawn[0]):
        raise DataError(
            f"{storage.redact(layout.label_root)}: holds no box labels. SARForge reads COCO JSON, "
            "Pascal VOC XML, YOLO or DOTA text, and shapes in GeoJSON, GeoPackage or a shapefile."
        )
    source = drawn[0] if len(drawn) == 1 else layout.label_root
    pairs = find_labels(list(products.values()), source, "boxes", read)
    is_shared = len(drawn) == 1 and (is_given or len(products) > 1)

    def reader(uri: str, scene: Scene) -> Sheet:
        return read_outlines(uri, scene, attribute, classes, is_shared)

    return {
        path: (partial(reader, pairs[product.uri]), None)
        for path, product in products.items()
        if product.uri in pairs
    }


def _classes(
    sheets: Iterable[Sheet], known: Sequence[str], keep_all: bool, layout: Layout
) -> tuple[str, ...]:
    """Spellings that differ in case, spaces or hyphens are one class."""
    allowed, used = {fold(name): name for name in known}, dict[str, str]()
    if keep_all and len(allowed) < len(known):
        raise ConfigError("--classes: a name is given twice.")
    for mark in (mark for sheet in sheets for mark in sheet.marks):
        if allowed and fold(mark.name) not in allowed:
            raise DataError(
                f"{mark.place()}: there is no class '{mark.name}'. {suggest(mark.name, known)}"
            )
        used.setdefault(key := fold(mark.name), allowed.get(key, mark.name))
    if len(used) > MAX_CLASSES:
        raise DataError(
            f"{storage.redact(layout.root)}: has {len(used):,} classes, over the limit of "
            f"{MAX_CLASSES:,}."
        )
    return tuple(known) if keep_all else tuple(used[key] for key in sorted(used))
