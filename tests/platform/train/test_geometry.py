"""What training sees of an image: all of it, the right way round."""

import logging

import numpy as np
import pytest

from sarforge.core.rng import SampleRng
from sarforge.transforms.views import make_views
from sarforge_eval.datasets.chips import ChipOptions, load_chips
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.suitability import warn_of_data
from support.scenes import save, speckle


def job_on(folder, recipe, *overrides):
    return Job.open(load_recipe(recipe, overrides), folder / "set", folder / "run")


def add(folder, name, pixels, **read):
    options = IngestOptions(local=True, sensor=name, read=read)
    return ingest(save(folder / name / "a.npy", pixels), folder / "set", options).sensors[name]


@pytest.mark.parametrize("recipe", ["safe-cpu", "safe-cpu-scenes", "safe-cpu-looks"])
@pytest.mark.parametrize(
    ("side", "declared", "recorded", "flipped"),
    [(256, None, "cols", [0]), (128, "rows", "rows", [1]), (128, None, None, [])],
)
def test_views_are_flipped_along_azimuth_alone(tmp_path, recipe, side, declared, recorded, flipped):
    ramp = np.exp(np.add.outer(np.arange(side), np.arange(side)) / 64, dtype=np.float32)
    assert add(tmp_path, "x", ramp, range_axis=declared).range_axis == recorded
    job = job_on(tmp_path, recipe, "train={steps: 1, batch: 32}", "method.views.saturation_db=null")
    method = job.build_method()
    batch = next(job.batches(1, paired=method.pairs_channels))[0]
    views = make_views(
        batch, method.config.views, method.config.network.scaling, SampleRng(batch.keys)
    )
    for view in (views.teacher, *views.student.values()):
        falls = [(view.diff(dim=2 + axis).mean((1, 2, 3)) < 0).any() for axis in (0, 1)]
        assert [axis for axis in (0, 1) if falls[axis]] == flipped
    if recorded:
        assert method.frozen().config.mirror != recorded


def test_mstars_range_axis_is_known_from_its_files(real_data, tmp_path):
    for name, folder in (("jpeg", "soc/train/T72"), ("raw", "raw/17_DEG")):
        chip = next(
            path for path in sorted((real_data / "mstar" / folder).rglob("*")) if path.is_file()
        )
        summary = ingest(chip, tmp_path, IngestOptions(local=True, sensor=name))
        assert summary.sensors[name].range_axis == "rows"


@pytest.mark.parametrize(("recipe", "places"), [("merlin-cpu", range(100, 129)), ("safe-cpu", [1])])
def test_a_dense_method_sees_all_of_a_small_image_and_safe_its_centre(tmp_path, recipe, places):
    add(tmp_path, "x", speckle(150))
    batch = next(job_on(tmp_path, recipe, "train={steps: 1, batch: 128}").batches(1))[0]
    assert len(batch.pixels[:, 0, 0, 0].abs().unique()) in places


def test_a_patch_that_is_mostly_padding_and_a_flip_along_range_get_warnings(tmp_path, caplog):
    add(tmp_path, "x", speckle(128), range_axis="cols")
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        warn_of_data(job_on(tmp_path, "safe-cpu"))
        assert not caplog.text
        warn_of_data(job_on(tmp_path, "safe-cpu", "data.patch=256", "method.views.flip=cols"))
    assert "75% of a 256² patch" in caplog.text and "mirrors x along range" in caplog.text


@pytest.mark.parametrize(
    ("sides", "crop"), [([(32, 60, 90), (40, 70, 90)], None), ([(54,) * 3, (90,) * 3], 54)]
)
def test_chips_stay_whole_unless_their_size_gives_the_class_away(tmp_path, sides, crop):
    for name, own in zip("ab", sides, strict=True):
        for index, side in enumerate(own):
            save(tmp_path / name / f"c{index}.npy", abs(speckle(side)))
    assert load_chips(ChipOptions(data=str(tmp_path))).crop == crop
