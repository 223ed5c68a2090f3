"""The same boxes in each label format, and seas with planted targets."""

import json

import numpy as np
import shapely
from PIL import Image

from support.shapes import write_geojson, write_scene

ROWS, COLS = 48, 64
NAMES = ("ship", "oil rig")
"""Not in alphabetical order, so that a reader that confuses numbers and names is caught."""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    return path


def write_picture(path, shape=(ROWS, COLS)):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.random.default_rng(0).rayleigh(30, shape).clip(1, 255)
    Image.fromarray(pixels.astype(np.uint8)).save(path)


def yolo(targets, shape=(ROWS, COLS)):
    """`targets` are pairs of a name and (col_min, row_min, col_max, row_max)."""
    rows, cols = shape
    return "".join(
        f"{NAMES.index(name)} {(a + c) / 2 / cols:.6f} {(b + d) / 2 / rows:.6f} "
        f"{(c - a) / cols:.6f} {(d - b) / rows:.6f}\n"
        for name, (a, b, c, d) in targets
    )


def voc(targets, more=""):
    objects = "".join(
        f"<object><name>{name}</name>{more}\n<bndbox><xmin>{a + 1}</xmin><ymin>{b + 1}</ymin>"
        f"<xmax>{c}</xmax><ymax>{d}</ymax></bndbox></object>\n"
        for name, (a, b, c, d) in targets
    )
    size = f"<size><width>{COLS}</width><height>{ROWS}</height></size>"
    return f"<annotation>{size}\n{objects}</annotation>"


def dota(targets):
    lines = (f"{a} {b} {c} {b} {c} {d} {a} {d} {name} 0\n" for name, (a, b, c, d) in targets)
    return "imagesource:GF-3\ngsd:1\n" + "".join(lines)


def coco(by_file, **more):
    boxes = [(i, *target) for i, targets in enumerate(by_file.values()) for target in targets]
    record = {
        "images": [
            {"id": i, "file_name": name, "width": COLS, "height": ROWS}
            for i, name in enumerate(by_file)
        ],
        "categories": [{"id": 7 + i, "name": name} for i, name in enumerate((*NAMES, "unused"))],
        "annotations": [
            {"image_id": i, "category_id": 7 + NAMES.index(name), "bbox": [a, b, c - a, d - b]}
            | more
            for i, name, (a, b, c, d) in boxes
        ],
    }
    return json.dumps(record, indent=1)


def write_set(folder, kind, targets):
    """The image `a` has `targets`, and `b` has none."""
    by_stem = {"a": targets, "b": []}
    for stem, own in by_stem.items():
        if kind == "shapes":
            write_scene(folder / f"images/{stem}.tif", sea((ROWS, COLS), []))
            (folder / "labels").mkdir(exist_ok=True)
            drawn = [(shapely.box(*box), name) for name, box in own]
            write_geojson(folder / f"labels/{stem}.geojson", drawn)
            continue
        write_picture(folder / f"images/{stem}.png")
        if kind != "coco":
            place, text = {
                "yolo": ("labels/{}.txt", yolo),
                "voc": ("Annotations/{}.xml", voc),
                "dota": ("labelTxt/{}.txt", dota),
            }[kind]
            write(folder / place.format(stem), text(own))
    if kind == "coco":
        write(folder / "annotations/all.json", coco({f"{s}.png": t for s, t in by_stem.items()}))
    if kind == "yolo":
        write(folder / "classes.txt", "\n".join(NAMES))
    return folder


def sea(shape, corners, seed=0):
    """Amplitude of four looks, 18 dB brighter inside each box."""
    power = np.random.default_rng(seed).gamma(4, 0.25, shape).astype(np.float32)
    for left, top, right, bottom in corners:
        power[top:bottom, left:right] *= 64
    return 100 * np.sqrt(power)


def write_seas(folder, count, side=96):
    """Scenes with four ships of 6 to 24 pixels a side, and YOLO labels."""
    rng = np.random.default_rng(count)
    for index in range(count):
        first = side // 2 * np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) + rng.integers(2, 20, (4, 2))
        corners = np.hstack([first, first + rng.integers(6, 25, (4, 2))])
        write_scene(folder / f"images/{index}.tif", sea((side, side), corners, index))
        write(folder / f"labels/{index}.txt", yolo([("ship", c) for c in corners], (side, side)))
    write(folder / "classes.txt", "ship\n")
    return folder
