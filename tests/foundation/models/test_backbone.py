import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import sarforge
from sarforge.errors import ConfigError, DataError
from sarforge.io.image import SarImage
from sarforge.models.checkpoint import TrainingData
from sarforge.nets import NETWORKS
from support.models import CONVNET, PYRAMID_VIT, tiny_model
from support.network_samples import CONFIGS
from support.shards import speckled_samples, write_shard_set

VIT = {"name": "vit", "width": 16, "depth": 1, "heads": 2, "patch": 4, "image": 16}
SMALL_RESNET = {"width": 8, "resnet": "resnet18", "stages": 2}
ADAPTED = {"channels": 2, "backbone": CONVNET, "head": "linear", "features": 12, "class_count": 2}
REFINER = {"classes": ["a", "b"], "prior": [0.5, 0.5], "theta": 0.8, "psi": 0.4, "widths": [3]}
CASES = {
    "vit": VIT,
    "vit with a stem": VIT | {"stem": [2, 4], "pooling": "grid", "window": 16, "layout": 1.2},
    "pyramid-vit": PYRAMID_VIT,
    "convnet": CONVNET | {"neck": [8, 4], "whitening": 0.1},
    "convnet of 3 channels": CONVNET | {"channels": 3},
    "timm": {"name": "timm", "model": "test_efficientnet"},
    **{n: CONFIGS[n] for n in ("joint-vit", "public-vit", "adapted-pixels", "adapted-boxes")},
    "unet": {"name": "unet", "width": 3, "levels": 2},
    "despeckler": {"name": "despeckler", "width": 3, "levels": 2},
    "despeckler of amplitude": {
        "name": "despeckler",
        "width": 3,
        "input": "amplitude",
        "blend": True,
    },
    "multitask": {"name": "multitask", "width": 3, "levels": 1, "height_head": [2]},
    "im2height": {"name": "im2height", "widths": [2, 4]},
    "lanet": {"name": "lanet", "channels": 2, **SMALL_RESNET},
    **{name: {"name": name, **SMALL_RESNET} for name in ("fcn-se", "deeplabv3", "pspnet")},
    "adapted-dense": ADAPTED | {"name": "adapted-dense", "backbone": {"name": "unet", "width": 2}},
    "adapted-chips": ADAPTED | {"name": "adapted-chips", "largest": 64},
    "adapted-quadtree": {
        "name": "adapted-quadtree",
        "channels": 2,
        "backbone": CONVNET,
        "refiner": REFINER | {"channels": 2, "level": 1, "model_sha256": ""},
        "trees": 1,
        "nodes": [3],
    },
}
LEVEL = 37.5  # that of tiny_model's sensor


def speckle(*shape, gain=LEVEL, seed=0):
    """Complex, with a spectrum that is off centre and lopsided along the rows."""
    noise = np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]
    noise += 0.9j * np.roll(noise, 1, -2) + 0.6 * np.roll(noise, 2, -2)
    return (gain * noise).astype(np.complex64)


def amplitudes(*shape, **options):
    return torch.from_numpy(np.abs(speckle(*shape, **options)))


def assert_same_maps(found, expected):
    assert [tuple(maps.shape) for maps in found] == [tuple(maps.shape) for maps in expected]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.detach(), theirs, atol=1e-4, rtol=0)


def trained_on(*levels, network=CONVNET, **described):
    sensors = {f"s{i}": {"level": level, **described} for i, level in enumerate(levels)}
    return tiny_model(network, data=[TrainingData(digest="d", samples=1, sensors=sensors)])


def test_the_cases_cover_every_kind_of_network():
    assert {network["name"] for network in CASES.values()} == set(NETWORKS)


@pytest.fixture(scope="module")
def pair(request, tmp_path_factory):
    network = CASES[request.param]
    folder = tmp_path_factory.mktemp("model")
    trained_on(LEVEL, network=network, channels=2).save(folder)
    return sarforge.load(folder), sarforge.backbone(folder)


every_network = pytest.mark.parametrize("pair", CASES, indirect=True)


@every_network
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_maps_are_those_of_the_frozen_model(pair, is_complex):
    model, backbone = pair
    images = speckle(4, 2, 45, 67)
    images = images if is_complex else np.abs(images)
    images[1, 0, 20:30, 5:9] = np.nan
    images[2, :, :, :7] = 0
    images[3] *= 1000  # another gain, so it gets its own level
    if not is_complex:
        images[2, :, 40:] = -9999
    for batch in (images, images[:1, :, :9, :33]):
        found = backbone(torch.from_numpy(batch))
        for index, image in enumerate(batch):
            assert_same_maps([maps[index] for maps in found], model.features(image))
    assert backbone.feature_info.channels() == [maps.shape[1] for maps in found]
    assert backbone.feature_info.reduction() == list(model.network.strides)
    assert backbone.feature_info[-1]["num_chs"] == found[-1].shape[1]


@every_network
def test_every_parameter_learns_under_autocast(pair):
    backbone = copy.deepcopy(pair[1]).train()
    pixels = amplitudes(2, 2, 40, 36, gain=1e6)  # too bright for float16
    pixels[0, :, :5] = torch.nan
    seen = []
    backbone.input_layer.register_forward_hook(lambda *call: seen.append(call[2][0].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        maps = backbone(pixels, 1e6)
    sum(level.float().square().mean() for level in maps).backward()
    assert seen == [torch.float32]
    assert all(p.grad is not None and p.grad.isfinite().all() for p in backbone.parameters())
    assert backbone.network.state_dict().keys() == pair[0].network.state_dict().keys()


@pytest.mark.parametrize("level", [5.0, "s1", "training", "own", "pooled", None])
@pytest.mark.parametrize("levels", [(1, 40), (1, 40, 900, 2e4)])
def test_a_level_means_what_it_means_to_the_frozen_model(levels, level):
    model, pixels = trained_on(*levels), amplitudes(1, 1, 20, 20, gain=8)
    expected = [maps[None] for maps in model.features(pixels[0].numpy(), level)]
    assert_same_maps(sarforge.backbone(model, level=level)(pixels), expected)
    assert_same_maps(sarforge.backbone(model, level=level and 77)(pixels, level), expected)


def test_images_of_a_batch_can_share_a_level_or_each_have_their_own():
    model, pixels = tiny_model(), amplitudes(2, 1, 20, 20)
    pixels[1] /= 10
    backbone, pooled = sarforge.backbone(model), float(pixels.log().mean().exp())
    for request, levels in (("pooled", [pooled] * 2), (torch.tensor([3, 50]), [3, 50])):
        found = backbone(pixels, request)
        for index, level in enumerate(levels):
            assert_same_maps(
                [m[index] for m in found], model.features(pixels[index].numpy(), level)
            )


@pytest.mark.parametrize("levels", [(1e-3,), (1, 40, 900, 2e4)])
def test_falling_back_on_an_images_own_level_is_warned_of_once(levels, caplog):
    backbone, pixels = sarforge.backbone(trained_on(*levels)), amplitudes(2, 1, 16, 16)
    backbone(pixels, torch.tensor([LEVEL, LEVEL]))
    backbone(pixels, "own")
    assert not caplog.records
    backbone(pixels)
    backbone(pixels)
    assert len(caplog.records) == 1 and "own level" in caplog.text


def test_pixels_of_brings_an_image_to_the_form_of_training():
    model = trained_on(LEVEL, network=CONVNET | {"channels": 2}, polarisations=[["VV", "VH"]])
    valid = np.random.default_rng(0).random((21, 30)) > 0.05
    decibels = 20 * np.log10(np.abs(speckle(3, 21, 30)))
    image = SarImage(decibels, "db", ("HH", "VH", "VV"), valid, transposed=True)
    backbone = sarforge.backbone(model)
    assert backbone.polarisations == ("VV", "VH")
    found = backbone(backbone.pixels_of(image)[None])
    assert_same_maps([maps[0].mT for maps in found], model.features(image))


def test_chosen_maps_and_polarisations_side_by_side():
    model, pixels = tiny_model(CONVNET | {"widths": [2, 4, 6]}), amplitudes(1, 2, 20, 20)
    backbone = sarforge.backbone(model, out_indices=[0, -2], concat=2)
    assert backbone.feature_info.channels() == [4, 8]
    expected = model.features(pixels[0].numpy(), join="concat")[:2]
    assert_same_maps([maps[0] for maps in backbone(pixels)], expected)
    assert not any("stages.2" in name for name, _ in backbone.named_parameters())


def test_training_changes_neither_a_frozen_backbone_nor_the_model_that_was_copied():
    model, pixels = tiny_model(), amplitudes(2, 1, 16, 16)
    before = copy.deepcopy(model.network.state_dict())
    with torch.inference_mode():
        frozen, trained = sarforge.backbone(model, trainable=False), sarforge.backbone(model)
    nn.Sequential(frozen).train()(pixels)
    trained.train()(pixels)[-1].sum().backward()
    torch.optim.SGD(trained.parameters(), 1).step()
    torch.testing.assert_close(frozen.network.state_dict(), before)
    torch.testing.assert_close(model.network.state_dict(), before)
    assert not any(torch.equal(v, before[k]) for k, v in trained.network.state_dict().items())
    frozen.load_state_dict(pickle.loads(pickle.dumps(trained)).state_dict())
    torch.testing.assert_close(frozen(pixels), trained.eval()(pixels))


def test_bad_input_is_refused_with_the_cause():
    backbone = sarforge.backbone(tiny_model(CONVNET | {"channels": 2}))
    pixels = amplitudes(2, 2, 16, 16)
    for bad, cause in (
        (pixels[0], "batch, channels, rows, cols"),
        (pixels.numpy(), "not a ndarray"),
        (pixels.repeat(1, 2, 1, 1), "4 channels"),
        (20 * (pixels / LEVEL).log10(), "decibels"),
    ):
        with pytest.raises(DataError, match=cause):
            backbone(bad)
    for level in (torch.ones(3), torch.zeros(2), -1.0, "x-bend"):
        with pytest.raises(ConfigError, match="level"):
            backbone(pixels, level)
    for options in ({"out_indices": [2]}, {"concat": 0}):
        with pytest.raises(ConfigError, match=next(iter(options))):
            sarforge.backbone(tiny_model(), **options)


@pytest.mark.parametrize(("case", "is_complex"), [("vit with a stem", False), ("unet", True)])
def test_a_compiled_backbone_gives_the_same_maps(case, is_complex):
    model = tiny_model(CASES[case]) if is_complex else trained_on(1, 2, 3, 4, network=CASES[case])
    backbone = sarforge.backbone(model)
    pixels = torch.from_numpy(speckle(2, 1, 21, 18)) if is_complex else amplitudes(2, 1, 21, 18)
    compiled = torch.compile(backbone, backend="eager", fullgraph=not is_complex)
    compiled(pixels)
    pixels[0, :, 3:9, :4] = torch.nan  # the graph was recorded on a batch without nodata
    torch.testing.assert_close(compiled(pixels), backbone(pixels))


ONE_RANK = """
import sys, torch, sarforge
import torch.distributed as dist
from torch.utils.data import DataLoader
folder, rank = sys.argv[1], int(sys.argv[2])
data = sarforge.ShardDataset(f"{folder}/shards", patch=16 + 8 * rank)  # before ranks are known
dist.init_process_group("gloo", f"file://{folder}/group", rank=rank, world_size=2)
backbone = sarforge.backbone(f"{folder}/model").train()
if rank == 0:
    backbone(torch.rand(2, 1, 16, 16), 1.0)  # one rank alone must not wait for the other
parallel = torch.nn.parallel.DistributedDataParallel(backbone)
optimiser, ids = torch.optim.SGD(parallel.parameters(), 0.1), []
for batch in DataLoader(data, batch_size=2, num_workers=2):
    optimiser.zero_grad()
    sum(maps.square().mean() for maps in parallel(batch["image"], batch["level"])).backward()
    optimiser.step()
    ids += batch["id"]
torch.save({"ids": ids, "weights": [*backbone.parameters()]}, f"{folder}/{rank}.pt")
dist.destroy_process_group()
assert "ray" not in sys.modules
"""


@pytest.mark.slow
def test_two_ranks_train_on_a_shard_set_without_ray(tmp_path):
    tiny_model(CASES["lanet"]).save(tmp_path / "model")
    write_shard_set(tmp_path / "shards", speckled_samples(13), per_shard=20)
    command = [sys.executable, "-c", ONE_RANK, tmp_path]
    variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [subprocess.Popen([*command, rank], env=variables) for rank in "01"]
    try:
        assert [process.wait(300) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert len(first["ids"]) == len(second["ids"]) == 7
    assert len({*first["ids"], *second["ids"]}) == 13
    torch.testing.assert_close(first["weights"], second["weights"])
    start = next(sarforge.backbone(tmp_path / "model").parameters())
    assert not torch.equal(first["weights"][0], start)
