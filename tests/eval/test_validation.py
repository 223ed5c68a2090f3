import shutil
from functools import partial

import pytest
import torch

from sarforge.errors import DataError
from sarforge_eval.validation import METRICS, ValidationConfig, ValidationProbe, higher_is_better
from support.boxes import write_seas
from support.labelled import UNET, model_of, write_chips, write_scenes


@pytest.mark.parametrize("kind", METRICS)
def test_validation_reads_once_and_never_opens_the_test_split(tmp_path, kind):
    write = {"knn": write_chips, "detect": partial(write_seas, count=3)}.get(kind, write_scenes)
    write(tmp_path / "train")
    test = write(tmp_path / "test")
    for path in [*test.rglob("*.npy"), *test.rglob("*.tif")]:
        path.write_bytes(b"opening this would fail")
    config = ValidationConfig(kind=kind, data=str(tmp_path), shots=2, steps=3, windows=1)
    probe, model = ValidationProbe(config), model_of(UNET)
    shutil.rmtree(tmp_path)
    random_state = torch.get_rng_state()
    with torch.no_grad():
        scores = probe.score(model)
    assert tuple(scores) == config.metrics and scores == probe.score(model)
    assert torch.equal(random_state, torch.get_rng_state())
    assert higher_is_better(config.metrics[0]) == (kind not in ("height", "despeckle"))


def test_a_validation_folder_is_what_is_scored(tmp_path):
    write_chips(tmp_path / "train", classes=["a", "b"])
    write_chips(tmp_path / "val", classes=["b", "a"], seed=1)
    probe = ValidationProbe(ValidationConfig(data=str(tmp_path), shots=2))
    assert probe.score(model_of(UNET)) == {"top1": 0}


@pytest.mark.parametrize(
    "path", ["soc/test", "city/Test/images", "raw/15_DEG", "test.csv", "test/images/a.tif"]
)
def test_a_path_that_is_a_test_split_is_refused(path):
    with pytest.raises(DataError, match="is a test split"):
        ValidationProbe(ValidationConfig(data=path))
