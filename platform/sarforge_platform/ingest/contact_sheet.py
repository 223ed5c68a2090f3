"""One picture of a shard set: a row of samples for each sensor, to catch a misread by eye."""

import io
import math

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from sarforge import storage
from sarforge.data.shards.manifest import Manifest
from sarforge.data.shards.sample import UNLABELLED, Sample
from sarforge.data.shards.tar import read_first
from sarforge.io.products import CONTACT_SHEET

MAX_SENSORS = 48
_COLUMNS, _CELL, _GAP, _CAPTION = 10, 128, 4, 22
_BLACK_DB, _WHITE_DB = -15.0, 25.0
_TINTS = np.array([(255, 60, 60), (60, 140, 255), (60, 220, 60), (255, 210, 0), (220, 80, 255)])
_NODATA = (40, 0, 70)


def _picture(sample: Sample, level: float) -> Image.Image:
    """Grey is dB about the sensor's level, as training sees it. Classes after the first tint it."""
    decibels = 20 * np.log10(np.maximum(np.abs(sample.pixels[0]) / level, 1e-6))
    grey = 255 * np.clip((decibels - _BLACK_DB) / (_WHITE_DB - _BLACK_DB), 0, 1)
    rgb = np.repeat(grey[..., None], 3, axis=2)
    if sample.mask is not None:
        tinted = (sample.mask > 0) & (sample.mask != UNLABELLED)
        rgb[tinted] = 0.65 * rgb[tinted] + 0.35 * _TINTS[(sample.mask[tinted] - 1) % len(_TINTS)]
    if sample.valid is not None:
        rgb[~sample.valid] = _NODATA
    return ImageOps.contain(
        Image.fromarray(rgb.astype(np.uint8)), (_CELL, _CELL), Image.Resampling.BOX
    )


def write_contact_sheet(root: str, manifest: Manifest) -> str:
    """Write the sheet into the shard set, and return its URI."""
    names, pitch = list(manifest.sensors)[:MAX_SENSORS], _CELL + _GAP
    size = _COLUMNS * pitch + _GAP, len(names) * (pitch + _CAPTION)
    sheet = Image.new("RGB", size, "white")
    for row, name in enumerate(names):
        sensor, top = manifest.sensors[name], row * (pitch + _CAPTION)
        shards = [shard for shard in manifest.shards if shard.sensor == name]
        count = sum(shard.samples for shard in shards)
        caption = f"{name}: {count:,} {sensor.kind} samples, level {sensor.level:.4g}"
        ImageDraw.Draw(sheet).text((_GAP, top + 3), caption, "black", font_size=14)
        spread = shards[:: math.ceil(len(shards) / _COLUMNS) or 1]
        samples = [
            s
            for shard in spread
            for s in read_first(root, shard, math.ceil(_COLUMNS / len(spread)))
        ]
        for column, sample in enumerate(samples[:_COLUMNS]):
            sheet.paste(_picture(sample, sensor.level), (_GAP + column * pitch, top + _CAPTION))
    buffer = io.BytesIO()
    sheet.save(buffer, "PNG", compress_level=1)
    uri = storage.join(root, CONTACT_SHEET)
    storage.write_bytes(uri, buffer.getvalue())
    return uri
