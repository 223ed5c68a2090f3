import pickle
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import sarforge
from sarforge import ShardDataset
from sarforge.data.shards.manifest import write_manifest
from sarforge.data.shards.tar import BadShardError
from sarforge.errors import ConfigError, DataError
from sarforge.models.checkpoint import TrainingData
from support.models import tiny_model
from support.shards import speckled_samples, write_shard_set

COUNT = 23


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A set for each of several shard sizes."""
    samples, root = speckled_samples(COUNT, side=12), tmp_path_factory.mktemp("plain")
    for per_shard in (1, 5, 100):
        write_shard_set(root / str(per_shard), samples, per_shard)
    return root


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Sensors that differ in kind, gain, channels, size and layers."""
    root = tmp_path_factory.mktemp("mixed")
    one, two, other = speckled_samples(3, "dual", side=16, gain=900, channels=2)
    mask, valid = np.zeros((16, 16), np.uint8), np.ones((16, 16), bool)
    mask[:4], mask[4:8], valid[:, :3] = 255, 1, False
    (chip,) = speckled_samples(1, "chips", side=10, gain=0.01, is_complex=False)
    samples = [
        replace(one, polarisations=("VV", "VH"), mask=mask),
        replace(two, polarisations=("VV", "VH"), height=np.full((16, 16), 7, np.float32)),
        replace(other, polarisations=("VH", "VV"), pixels=other.pixels * valid, valid=valid),
        replace(chip, class_name="tank", is_chip=True),
    ]
    manifest = write_shard_set(root, samples, classes=["land", "water"])
    manifest.sensors["dual"].statistics["polarisations"] = {"VV+VH": 2, "VH+VV": 1}
    manifest.sensors["chips"].statistics["chip_classes"] = {"tank": 1, "bus": 1}
    write_manifest(root, manifest)
    return root, samples


def ids(items):
    return [item["id"] for item in items]


def by_worker(dataset, workers):
    for index in range(workers):
        worker = SimpleNamespace(id=index, num_workers=workers)
        with mock.patch("sarforge.data.dataset.get_worker_info", return_value=worker):
            yield ids(dataset)


@given(
    per_shard=st.sampled_from([1, 5, 100]),
    ranks=st.sampled_from([1, 2, 3, 5, 50]),
    workers=st.integers(1, 5),
    batch_size=st.integers(1, 6),
    equal=st.booleans(),
    epoch=st.integers(0, 9),
)
def test_an_epoch_holds_each_sample_once(
    plain, per_shard, ranks, workers, batch_size, equal, epoch
):
    seen, counts = Counter(), set()
    options = {"world_size": ranks, "batch_size": batch_size, "equal_ranks": equal}
    for rank in range(ranks):
        dataset = ShardDataset(plain / str(per_shard), 8, rank=rank, **options)
        dataset.set_epoch(epoch)
        shares = list(by_worker(dataset, workers))
        assert sum(map(len, shares)) == len(dataset)
        batches = sum(-(-len(share) // batch_size) for share in shares)
        assert batches == len(DataLoader(dataset, batch_size))
        seen.update(name for share in shares for name in share)
        counts.add(tuple(map(len, shares)))
    assert len(seen) == COUNT
    assert seen.total() == (-(-COUNT // ranks) * ranks if equal else COUNT)
    assert len(counts) == 1 or not equal


def test_the_seed_and_the_epoch_set_the_order_and_the_crops(plain):
    dataset = ShardDataset(plain / "5", 8)
    loader = DataLoader(dataset, None, num_workers=2, persistent_workers=True)

    def patches(items):
        return {item["id"]: item["image"].sum().item() for item in items}

    first, again = patches(loader), patches(loader)
    assert list(first.items()) == list(again.items()) and first == patches(dataset)
    dataset.set_epoch(1)
    for other in (patches(loader), patches(ShardDataset(plain / "5", 8, seed=1))):
        assert other.keys() == first.keys() and list(other) != list(first) and other != first
    assert ids(ShardDataset(plain / "5", 8, shuffle=False)) == [f"x-{i}" for i in range(COUNT)]


def test_a_spawned_worker_keeps_the_rank_of_its_parent(plain):
    dataset = ShardDataset(plain / "5", 8)
    group = {"is_initialized": lambda: True, "get_rank": lambda: 2, "get_world_size": lambda: 3}
    with mock.patch.multiple("torch.distributed", **group):
        sent = pickle.dumps(dataset)
    assert ids(pickle.loads(sent)) == ids(ShardDataset(plain / "5", 8, rank=2, world_size=3))


def test_a_mixed_set_collates_and_keeps_units_labels_and_one_channel_order(mixed):
    root, (one, two, other, chip) = mixed
    dataset = ShardDataset(root, 16, shuffle=False)
    (batch,) = DataLoader(dataset, 4)
    assert batch["id"] == [one.id, two.id, other.id, chip.id]
    image = batch["image"].numpy()
    np.testing.assert_allclose(image[0], abs(one.pixels), rtol=1e-3)
    np.testing.assert_allclose(image[2, :, :, 3:], abs(other.pixels[::-1, :, 3:]), rtol=1e-3)
    np.testing.assert_allclose(image[3, :, 3:13, 3:13], chip.pixels[[0, 0]], rtol=1e-3)
    assert (image > 0).all() and batch["valid"].sum((1, 2)).tolist() == [256, 256, 208, 100]
    assert batch["mask"][0, [0, 4, 8], 0].tolist() == [-1, 1, 0] and (batch["mask"][1:] == -1).all()
    assert (batch["height"][1] == 7).all() and batch["height"][[0, 2, 3]].isnan().all()
    assert batch["label"].tolist() == [-1, -1, -1, 1] and dataset.chip_classes == ("bus", "tank")
    assert batch["level"].tolist() == pytest.approx([dataset.levels[s] for s in batch["sensor"]])
    assert dataset.classes == ("land", "water")


def test_sensors_labels_polarisations_and_phase_can_be_chosen(mixed):
    root, (one, two, other, _) = mixed
    assert sorted(ids(ShardDataset(root, 16, labelled=True))) == [one.id, two.id]
    options = {"sensors": ["dual"], "shuffle": False, "phase": True}
    first, _, last = ShardDataset(root, 16, polarisations=["VH"], **options)
    np.testing.assert_allclose(first["image"], one.pixels[1:], rtol=1e-3)
    np.testing.assert_allclose(last["image"][..., 3:], other.pixels[:1, :, 3:], rtol=1e-3)
    first, *_ = ShardDataset(root, 16, polarisations=["VH", "VV"], **options)
    np.testing.assert_allclose(first["image"], one.pixels[::-1], rtol=1e-3)


def test_water_stays_dark_through_a_backbone_that_knows_many_sensors(tmp_path):
    (land,) = speckled_samples(1, is_complex=False, gain=500)
    water = replace(land, id="water", pixels=land.pixels / 32)
    write_shard_set(tmp_path, [land, water])
    sensors = {f"s{power}": {"level": 10.0**power} for power in range(5)}
    model = tiny_model(data=[TrainingData(digest="d", samples=1, sensors=sensors)])
    backbone, seen = sarforge.backbone(model), []
    backbone.input_layer.register_forward_hook(lambda *call: seen.append(call[2][0]))
    (batch,) = DataLoader(ShardDataset(tmp_path, 32, shuffle=False), 2)
    backbone(batch["image"], batch["level"])
    torch.testing.assert_close(seen[0][0], 32 * seen[0][1])
    assert float(seen[0].log().mean()) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"patch": 0}, ConfigError, "patch"),
        ({"crop": "center"}, ConfigError, "'centre'"),
        ({"sensors": ["duel"]}, ConfigError, "'dual'"),
        ({"rank": 1}, ConfigError, "world_size"),
        ({"rank": 2, "world_size": 2}, ConfigError, "world_size"),
        ({"phase": True}, DataError, "no phase for chips"),
        ({"sensors": "chips", "labelled": True}, DataError, "no labelled samples"),
        ({"polarisations": ["HH"]}, DataError, "'dual' has VV,VH, and not HH"),
        ({"polarisations": ["VV"]}, DataError, "no named polarisations"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(mixed, options, error, cause):
    with pytest.raises(error, match=cause):
        list(ShardDataset(mixed[0], **options))


def test_a_damaged_shard_is_named(tmp_path):
    write_shard_set(tmp_path, speckled_samples(2))
    (tmp_path / "00000.tar").write_bytes(b"cut short")
    with pytest.raises(BadShardError, match=r"00000\.tar: truncated"):
        list(ShardDataset(tmp_path))
