import numpy as np
import pytest
import torch

from sarforge import SarImage
from sarforge.data.channels import ChannelRule, in_common_order
from sarforge.data.shards.manifest import read_manifest
from sarforge.errors import DataError
from sarforge.models.checkpoint import Checkpoint
from sarforge.models.reorder import reordered_weights
from sarforge_platform.ingest import IngestOptions, ingest
from support.models import CONVNET
from support.rasters import CLASSES, HEADED, LEVEL, coast, trained_on, write_tiff
from support.scenes import samples_of

DUAL = (("VV", "VH"),)
LANET = {"name": "lanet", "width": 8, "stages": 2, "channels": 2, "classes": 3}


@pytest.mark.parametrize(
    ("rule", "names", "indices", "warning"),
    [
        (ChannelRule(2, DUAL, True), "VH VV", [1, 0], ""),
        (ChannelRule(2, DUAL, True), "HH HV VH VV", [3, 2], ""),
        (ChannelRule(2, (*DUAL, ("VV",)), True), "VV", [0], ""),
        (ChannelRule(2, DUAL, False), "HV HH", [1, 0], "trained on VV,VH"),
        (ChannelRule(2, (("", ""),), True), "VH VV", [0, 1], "unusual order"),
        (ChannelRule(2, (("", ""),), True), "VV", [0], "has 1 channel"),
        (ChannelRule(1, (("VV",),), True), "VH VV", [1], ""),
        (ChannelRule(1, (("VV",),), False), "VH VV", [1, 0], ""),
    ],
)
def test_the_channels_that_a_model_gets(rule, names, indices, warning):
    found, doubt = rule.select(tuple(names.split()), len(names.split()))
    assert found == indices and warning in doubt and bool(doubt) == bool(warning)


@pytest.mark.parametrize(("names", "count"), [(("VV",), 1), (("HH", "HV"), 2), ((), 1)])
def test_a_head_refuses_other_polarisations(names, count):
    with pytest.raises(DataError, match=r"a\.tif: has .* trained on VV,VH"):
        ChannelRule(2, DUAL, True).select(names, count, "a.tif")


def test_bands_without_names_are_taken_in_the_models_order_with_a_warning():
    assert "taken as VV,VH" in ChannelRule(2, DUAL, True).select((), 2)[1]


def test_concatenated_features_do_not_depend_on_the_files_order():
    model, pixels = trained_on(CONVNET), coast()[0]
    usual, swapped = (
        SarImage(pixels, polarisations=DUAL[0]),
        SarImage(pixels[::-1], polarisations=("VH", "VV")),
    )
    assert np.array_equal(model.embed(usual, join="concat"), model.embed(swapped, join="concat"))
    assert np.array_equal(in_common_order([usual, swapped])[1].data, pixels)
    with pytest.raises(DataError, match="HH,HV"):
        in_common_order([usual, usual, SarImage(pixels, polarisations=("HH", "HV"))])


def test_a_shard_set_keeps_its_order_across_ingests(tmp_path):
    for name, order in (("a", 1), ("b", -1)):
        scene = write_tiff(tmp_path / f"{name}.tif", coast()[0][::order], DUAL[0][::order])
        ingest(scene, tmp_path / "set", IngestOptions(local=True, sensor="s1"))
    first, second = samples_of(tmp_path / "set")
    assert read_manifest(tmp_path / "set").sensors["s1"].polarisations == DUAL[0]
    assert second.polarisations == DUAL[0] and np.array_equal(first.pixels, second.pixels)


@pytest.mark.parametrize(("network", "classes"), [(HEADED, CLASSES), (LANET, (*CLASSES, "town"))])
def test_a_warm_start_matches_classes_and_polarisations_by_name(network, classes):
    model, pixels = trained_on(network, classes), torch.from_numpy(coast(32, 32)[0] / LEVEL)[None]
    expected = model.network.predict(pixels)["probabilities"]
    checkpoint = Checkpoint(
        model.info, {n: w.clone() for n, w in model.network.state_dict().items()}
    )
    renamed = [name.title() for name in classes[::-1]]
    model.network.load_state_dict(reordered_weights(checkpoint, renamed, [("VH", "VV")]))
    found = model.network.predict(pixels.flip(1))["probabilities"]
    torch.testing.assert_close(found.flip(1), expected)
    kept = reordered_weights(checkpoint, ["ice", "snow", "rock"][: len(classes)], DUAL)
    assert 0 < len(checkpoint.weights) - len(kept) <= 4


@pytest.mark.parametrize("channels", [1, 2])
def test_a_warm_start_from_an_adapted_model_matches_its_backbones_polarisations(channels):
    backbone = CONVNET | {"channels": channels}
    head = {"name": "adapted-dense", "head": "linear", "features": 4, "class_count": 2}
    model = trained_on(head | {"channels": 2, "backbone": backbone}, CLASSES)
    network, pixels = model.network.backbone, torch.from_numpy(coast(32, 32)[0] / LEVEL)[None]
    expected = network.embed(pixels[:, :channels])
    weights = {name: weight.clone() for name, weight in model.network.state_dict().items()}
    checkpoint = Checkpoint(model.info, weights)
    network.load_state_dict(reordered_weights(checkpoint, CLASSES, [("VH", "VV")]))
    torch.testing.assert_close(network.embed(pixels[:, :channels].flip(1)), expected)
