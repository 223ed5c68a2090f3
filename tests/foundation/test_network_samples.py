"""A checkpoint of every network gives what it gave when the network was released."""

import numpy as np
import pytest

from sarforge.nets import NETWORKS
from support.network_samples import CONFIGS, FOLDER, load_sample, outputs_of

IN_ADAPTED_V1 = {"adapted-chips", "adapted-dense", "adapted-quadtree"}


def test_every_network_has_a_sample():
    assert {config["name"] for config in CONFIGS.values()} | IN_ADAPTED_V1 == set(NETWORKS)


@pytest.mark.parametrize("name", CONFIGS)
def test_a_stored_checkpoint_gives_its_stored_outputs(name):
    then, now = np.load(FOLDER / name / "outputs.npz"), outputs_of(load_sample(name))
    assert set(now) == set(then)
    for key, values in then.items():
        assert np.isfinite(values).all() and values.std() > 0, key
        np.testing.assert_allclose(now[key], values, 1e-3, 1e-3 * values.std(), err_msg=key)
