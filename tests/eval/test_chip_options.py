"""How the chip probes join channels, crop queries and set the embedding."""

import numpy as np
import pytest

from sarforge.errors import DataError
from support.labelled import evaluate, rows_of, save, write_split_chips
from support.models import PYRAMID_VIT, tiny_model

QUICK = {"shots": 3, "draws": 2, "controls": "none"}


@pytest.mark.parametrize("probe", ["knn", "linear", "finetune"])
def test_concat_tells_the_direction_of_a_change(probe, tmp_path, caplog):
    rng = np.random.default_rng(0)
    for name, gains in (("flooded", [1, 0.1]), ("drained", [0.1, 1])):
        for index in range(12):
            chip = rng.rayleigh(size=(2, 32, 32)) * np.array(gains)[:, None, None]
            save(tmp_path / name / f"chip{index}.npy", chip.astype(np.float32))
    model = tiny_model({"name": "convnet", "widths": [8, 16]})
    settings = QUICK | {"training": {"steps": 60, "learning_rate": 0.01}}
    (joined,) = rows_of(evaluate(probe, model, tmp_path, join="concat", **settings), "model")
    assert joined["top1"] == 100 and "--join" not in caplog.text
    (averaged,) = rows_of(evaluate(probe, model, tmp_path, **settings), "model")
    assert averaged["top1"] < 80 and "--join concat" in caplog.text


def test_a_size_feature_warns_of_queries_of_another_size(tmp_path, caplog):
    write_split_chips(tmp_path, count=3)
    settings = QUICK | {"crop": 32, "query_crop": 48}
    evaluate("knn", tiny_model(PYRAMID_VIT), tmp_path, embedding={"extent": 0}, **settings)
    evaluate("knn", tiny_model(PYRAMID_VIT), tmp_path, **settings | {"query_crop": 32})
    assert "holds the size" not in caplog.text
    evaluate("knn", tiny_model(PYRAMID_VIT), tmp_path, **settings)
    assert "48 pixels across, and the labelled ones are 32" in caplog.text
    with pytest.raises(DataError, match="too small for query_crop=64"):
        evaluate("knn", tiny_model(), tmp_path, **settings | {"query_crop": 64})
