"""A few tinted pictures do not make a grey set one of three channels."""

import numpy as np
from PIL import Image

import sarforge
from sarforge_eval.datasets.source import DataOptions, read_images
from sarforge_platform.ingest import IngestOptions, ingest


def test_a_tinted_picture_among_grey_ones_is_read_as_grey(tmp_path):
    pixels = np.random.default_rng(0).integers(30, 200, (32, 32, 3), np.uint8)
    (folder := tmp_path / "chips").mkdir()
    grey = Image.fromarray(pixels).convert("L")
    for name, picture in zip("abc", [grey, grey, Image.fromarray(pixels)], strict=True):
        picture.save(folder / f"{name}.png")
    summary = ingest(folder, tmp_path / "shards", IngestOptions(local=True))
    assert summary.sensors["chips"].channels == 1 and "tinted" in " ".join(summary.notes)
    first, *others = (s["image"] for s in sarforge.ShardDataset(tmp_path / "shards", patch=32))
    np.testing.assert_allclose(np.stack(others), [first.numpy()] * 2, rtol=0.04)
    images = read_images([f"{folder}/{name}.png" for name in "abc"], DataOptions(data=str(folder)))
    np.testing.assert_allclose(images[2].data[0], np.asarray(grey), atol=1)
