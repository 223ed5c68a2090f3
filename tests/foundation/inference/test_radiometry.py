"""A despeckler that changes an image's mean intensity says by how much, at every entry point."""

import math

import numpy as np
import pytest

from sarforge_eval.cache import Cache
from sarforge_eval.probes import despeckle as probe
from sarforge_platform.predict.job import InferOptions
from sarforge_platform.predict.maps import despeckle
from support.models import tiny_model
from support.products import power

BLENDING = {"name": "despeckler", "width": 3, "levels": 2, "input": "amplitude", "blend": True}


@pytest.mark.parametrize(
    ("gain", "words"), [(0.88, "dims the mean intensity by 12%"), (0.98, None)]
)
def test_a_loss_of_over_3_percent_is_measured_and_named(tmp_path, caplog, gain, words):
    model = tiny_model(BLENDING)
    last = model.network.output[0]  # made to copy each pixel, times the gain
    last.weight.zero_(), last.bias.zero_()
    last.bias[:4], last.bias[4:8] = math.log(gain) / 4, 10
    amplitude = 37.5 * np.sqrt(power(mean=1, shape=(1, 64, 64)))
    amplitude[:, :20] = 0
    np.save(path := tmp_path / "a.npy", amplitude)

    assert np.nansum(model.despeckle(amplitude)) / np.sum(amplitude**2) == pytest.approx(gain, 1e-3)
    probe.run(model, probe.Config(data=str(path), controls=()), Cache())
    logged = [words in message for message in caplog.messages if "Despeckling" in message]
    assert logged == [True, True] * bool(words)
    model.save(tmp_path / "model")
    notes = despeckle(tmp_path / "model", [path], tmp_path / "out", InferOptions(local=True)).notes
    assert [words in note for note in notes if "Despeckling" in note] == [True] * bool(words)
