"""Box labels in every format and layout give the boxes that were drawn, or a clear error."""

import contextlib

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from sarforge.errors import SarforgeError
from sarforge.io.boxes import holds_boxes, read_boxes
from sarforge.io.boxes.coco import read_coco
from sarforge.io.boxes.text import read_lines
from sarforge.io.boxes.voc import read_voc
from support.boxes import (
    COLS,
    NAMES,
    ROWS,
    coco,
    dota,
    sea,
    voc,
    write,
    write_picture,
    write_set,
    yolo,
)
from support.shapes import write_geojson, write_scene

TARGETS = [("ship", (0, 5, 30, 17)), ("oil rig", (40, 20, COLS, ROWS))]
FILES = {
    "yolo": "labels/a.txt",
    "voc": "Annotations/a.xml",
    "dota": "labelTxt/a.txt",
    "coco": "annotations/all.json",
}


def targets_of(labels, index=0):
    boxes = labels.images[index].boxes
    return [
        (labels.classes[c], tuple(box)) for c, box in zip(boxes.classes, boxes.corners, strict=True)
    ]


def spans(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(sorted)


@settings(max_examples=5)
@given(
    st.lists(st.tuples(st.sampled_from(NAMES), spans(COLS), spans(ROWS)), min_size=1, max_size=4)
)
def test_the_same_boxes_in_every_format_give_the_same_labels(tmp_path_factory, drawn):
    targets = [(name, (x[0], y[0], x[1], y[1])) for name, x, y in drawn]
    for kind in (*FILES, "shapes"):
        labels = read_boxes(folder := write_set(tmp_path_factory.mktemp(kind), kind, targets))
        assert labels.classes == tuple(sorted({name for name, _ in targets}))
        assert sorted(targets_of(labels)) == sorted(targets) and targets_of(labels, 1) == []
        assert holds_boxes(str(folder)) == (kind != "shapes")


LAYOUTS = {
    "ultralytics": ("images/{split}/{stem}.jpg", "labels/{split}/{stem}.txt", {}),
    "roboflow": (
        "{split}/images/x.jpg",
        "{split}/labels/x.txt",
        {"data.yaml": "train: ../train/images\nval: ../valid/images\nnames: [ship, oil rig]"},
    ),
    "lists from Windows": (
        "images/{stem}.jpg",
        "labels/{stem}.txt",
        {
            "ships.yaml": "path: D:\\sar\ntrain: one.txt\nval: two.txt\nnames: {0: ship, 1: rig}",
            "one.txt": "D:\\sar\\images\\a.jpg",
            "two.txt": "./images/b.jpg",
        },
    ),
    "darknet": (
        "obj/{stem}.jpg",
        "obj/{stem}.txt",
        {"train.txt": "obj/a.jpg", "valid.txt": "b.jpg"},
    ),
    "voc, with copies": (
        "JPEGImages/{stem}.jpg",
        "Annotations/{stem}.xml",
        {
            "ImageSets/Main/train.txt": "a",
            "ImageSets/Main/trainval.txt": "a\nb",
            "ImageSets/Main/val.txt": "b",
            "Annotations_test/b.xml": voc([]),
        },
    ),
    "coco": ("{split}2017/{stem}.jpg", "annotations/instances_{split}2017.json", {}),
    "coco beside its images": ("{split}/x.jpg", "{split}/_annotations.coco.json", {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_published_layouts_give_their_splits(tmp_path, layout):
    image, label, others = LAYOUTS[layout]
    for split, stem, targets in (("train", "a", TARGETS[:1]), ("valid", "b", TARGETS[1:])):
        write_picture(picture := tmp_path / image.format(split=split, stem=stem))
        texts = {"txt": yolo(targets), "xml": voc(targets), "son": coco({picture.name: targets})}
        write(tmp_path / label.format(split=split, stem=stem), texts[label[-3:]])
    for path, text in others.items():
        write(tmp_path / path, text)
    assert holds_boxes(str(tmp_path))
    found = [(image.split, *image.boxes.corners[0]) for image in read_boxes(tmp_path).images]
    assert found == [("train", *TARGETS[0][1]), ("validation", *TARGETS[1][1])]


def test_boxes_that_accompany_masks_or_class_folders_do_not_decide_the_task(tmp_path):
    write_picture(write_set(tmp_path / "masked", "voc", TARGETS) / "masks/a.png")
    for name in ("tank", "truck"):
        write_picture(tmp_path / f"chips/{name}/a.png")
        write(tmp_path / f"chips/{name}/a.xml", voc(TARGETS))
    assert not holds_boxes(str(tmp_path / "masked")) and not holds_boxes(str(tmp_path / "chips"))


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("yolo", "0 .5 .5 .1 .1\n\n2 .5 .5 .1 .1", "a.txt: line 3: there is no class 2"),
        ("yolo", "0 .5 .5 .1 .1\n0 .95 .5 .3 .1", "a.txt: line 2: the box .* leaves"),
        ("yolo", "0 30 20 10 10", "a.txt: line 1: .* not pixels"),
        ("yolo", "0 .5 .5 .1", "a.txt: line 1: has 4 values"),
        ("yolo", "0 .5 nan .1 .1", "a.txt: line 1: 'nan' is not a number"),
        ("yolo", "0 .5 .5 0 .1", "a.txt: line 1: the box .* has no area"),
        ("dota", dota([("ship", (70, 5, 90, 9))]), "a.txt: line 3: the box .* leaves"),
        ("dota", dota([TARGETS[0], ("shp", (1, 1, 9, 9))]), "line 4: .*Did you mean 'ship'"),
        ("voc", voc([TARGETS[0], ("ship", (5, 5, 9, 60))]), "a.xml: line 4: the box .* leaves"),
        ("voc", voc(TARGETS)[:-30], "a.xml: damaged .*line 5"),
        ("voc", voc(TARGETS).replace(">64</w", ">128</w"), "a.xml: is for an image 128 wide"),
        ("voc", '<!DOCTYPE a [<!ENTITY b "c">]>' + voc(TARGETS), "a.xml: declares XML entities"),
        ("coco", coco({"a.png": [("ship", (5, 5, 99, 9))]}), "all.json: line 27, annotation 1: "),
        ("coco", coco({"a.png": TARGETS}, category_id=3), "line 27, .* category_id, 3, is not"),
        ("coco", coco({"a.png": TARGETS})[:-9], r"all.json: line \d+: not valid JSON"),
        ("coco", coco({"c.png": TARGETS}), "no image here is named as a label says"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, kind, text, message):
    write(write_set(tmp_path, kind, TARGETS) / FILES[kind], text)
    with pytest.raises(SarforgeError, match=message):
        read_boxes(tmp_path, classes=NAMES)


@given(
    st.sampled_from(list(FILES)),
    st.integers(0, 999),
    st.integers(0, 9),
    st.text('-.,e09 "<>[}\n', max_size=4),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, kind, start, length, junk):
    text = {"yolo": yolo, "voc": voc, "dota": dota, "coco": lambda t: coco({"a": t})}[kind](TARGETS)
    start %= len(text)
    path = write(
        tmp_path_factory.getbasetemp() / "damaged", text[:start] + junk + text[start + length :]
    )
    reader = {"voc": read_voc, "coco": read_coco}.get(kind, lambda uri: read_lines(uri, {}))
    with contextlib.suppress(SarforgeError):
        read = reader(str(path))
        for sheet in read.values() if kind == "coco" else [read]:
            assert all(np.isfinite(mark.corners).all() for mark in sheet.marks)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with pytest.raises(SarforgeError, match="limit of 100,000 boxes"):
        read_lines(str(write(tmp_path / "a.txt", "0 .5 .5 .1 .1\n" * 250_000)), {})


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("yolo", yolo(TARGETS).replace("\n", "\r\n").encode("utf-16")),
        ("yolo", yolo(TARGETS).replace(".", ",").replace(" ", "\t").encode("utf-8-sig")),
        ("yolo", yolo(TARGETS).replace(" ", ", ").encode()),
        ("voc", voc(TARGETS).replace("oil rig", " oil\xa0rig").encode()),
        ("coco", coco({"D:\\sar\\A.PNG": TARGETS}).encode("utf-16")),
        ("voc", f'<?xml version="1.0" encoding="GBK"?><!--船-->{voc(TARGETS)}'.encode("gbk")),
    ],
    ids=[
        "utf-16",
        "decimal commas",
        "commas",
        "odd spaces",
        "windows paths",
        "a declared code page",
    ],
)
def test_files_as_users_save_them(tmp_path, kind, content):
    (write_set(tmp_path, kind, TARGETS) / FILES[kind]).write_bytes(content)
    assert targets_of(read_boxes(tmp_path)) == TARGETS


def test_rotated_boxes_give_their_bounds_with_a_note(tmp_path, caplog):
    write(write_set(tmp_path, "yolo", []) / FILES["yolo"], "0 .5 -.25 .75 .25 .5 .5 .25 .25")
    assert targets_of(read_boxes(tmp_path)) == [("ship", (16, 0, 48, 24))]
    assert "upright bounds" in caplog.text


@pytest.mark.parametrize(("xmax", "col_max"), [(COLS - 1, COLS), (COLS, COLS), (20, 20)])
def test_voc_that_counts_from_zero_is_recognised(tmp_path, caplog, xmax, col_max):
    write_set(tmp_path, "voc", [("ship", (-1, 4, xmax, 9))])
    assert targets_of(read_boxes(tmp_path))[0][1][:3] == (0, 5, col_max)
    assert "counted from 0" in caplog.text


def test_a_missing_label_file_is_reported_and_its_image_left_out(tmp_path, caplog):
    write_picture(write_set(tmp_path, "yolo", TARGETS) / "images/c.png")
    assert len(read_boxes(tmp_path).images) == 2
    assert "images/c.png" in caplog.text


def test_difficult_and_crowd_are_kept(tmp_path):
    write(
        write_set(tmp_path / "v", "voc", []) / FILES["voc"],
        voc(TARGETS, "<difficult>1</difficult>"),
    )
    write(
        write_set(tmp_path / "c", "coco", []) / FILES["coco"], coco({"a.png": TARGETS}, iscrowd=1)
    )
    assert read_boxes(tmp_path / "v").images[0].boxes.difficult.tolist() == [True, True]
    assert read_boxes(tmp_path / "c").images[0].boxes.crowd.tolist() == [True, True]


def test_one_gis_file_labels_several_scenes(tmp_path):
    for index in range(2):
        write_scene(tmp_path / f"{index}.tif", sea((ROWS, COLS), []), first_col=index * COLS)
    drawn = [(shapely.box(5, 6, 15, 9), "ship"), (shapely.box(70, 6, 90, 9), "ship")]
    labels = read_boxes(tmp_path, str(write_geojson(tmp_path / "ships.geojson", drawn)))
    assert targets_of(labels) + targets_of(labels, 1) == [
        ("ship", (5, 6, 15, 9)),
        ("ship", (6, 6, 26, 9)),
    ]
    write_geojson(tmp_path / "ships.geojson", [(shapely.Point(5, 5), "ship")])
    with pytest.raises(SarforgeError, match="shape 1: is a point"):
        read_boxes(tmp_path)
