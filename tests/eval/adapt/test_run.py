"""What `adapt` takes the labels for, and checkpoints that it wrote earlier."""

from pathlib import Path

import numpy as np
import pytest

import sarforge
from sarforge_eval.adapt.run import find_task

SAMPLES = Path(__file__).parents[2] / "formats/adapted-v1"


@pytest.mark.parametrize(
    ("files", "settings", "task"),
    [
        (["a/train/tank/1.png"], {}, "chips"),
        (["a/train/heights/1.tif", "a/train/masks/1.png"], {}, "masks"),
        (["a/heights/1.tif"], {}, "heights"),
        (["a/labels/1.tif"], {}, "masks"),
        (["city_heights/labels/1.tif"], {}, "heights"),
        (["a/1.tif", "a/lakes.gpkg"], {}, "masks"),
        (["a/1.tif", "a/1_ndsm.tif"], {}, "heights"),
        (["a/1.tif"], {"labels": "buildings.shp", "attribute": "height_m"}, "heights"),
    ],
)
def test_the_task_follows_from_the_layout(tmp_path, files, settings, task):
    for file in files:
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).touch()
    assert find_task(str(tmp_path / files[0].partition("/")[0]), settings) == task


@pytest.mark.parametrize("kind", ["dense", "chips", "quadtree"])
def test_a_version_1_checkpoint_gives_what_it_gave_then(kind):
    then = np.load(SAMPLES / "outputs.npz")
    (found,) = sarforge.load(SAMPLES / kind).predict(then["image"]).values()
    assert np.abs(found - then[kind]).mean() < 1e-4
