import itertools
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarforge.data.shards.manifest import Manifest, SensorInfo, ShardInfo
from sarforge.errors import ConfigError
from sarforge_platform.stream.config import DataConfig
from sarforge_platform.stream.plan import Plan


def manifest_of(sizes, labelled=()):
    shards = [
        ShardInfo(
            path=f"{sensor}/{i}", sensor=sensor, samples=n, bytes=1, sha256="",
            layers=("mask",) if f"{sensor}/{i}" in labelled else (),
        )
        for sensor, counts in sizes.items()
        for i, n in enumerate(counts)
    ]  # fmt: skip
    sensors = {name: SensorInfo(kind="complex", channels=1, level=1) for name in sizes}
    return Manifest(sensors=sensors, shards=shards)


def laid_out(plan, steps, workers=1):
    """{(step, slot): (shard path, index)}, with no place filled twice."""
    places = {}
    for rank in range(workers):
        for visit in plan.visits(steps, rank, workers):
            path = plan.sources[visit.source].shard(visit.shard).path
            for step, slot, index in zip(visit.steps, visit.slots, visit.indices, strict=True):
                assert (step, slot) not in places and slot in plan.slots(rank, workers)
                places[step, slot] = path, index
    return places


shard_sizes = st.dictionaries(
    st.sampled_from("abcd"), st.lists(st.integers(1, 30), min_size=1, max_size=6), min_size=1
)


@given(shard_sizes, st.integers(0, 9), st.integers(1, 4), st.floats(0, 1), st.integers(0, 11))
def test_a_step_is_full_and_the_same_for_any_worker_count_and_start(
    sizes, seed, window, balance, start
):
    plan = Plan(manifest_of(sizes), DataConfig(shuffle_shards=window, balance=balance), 12, seed)
    whole = laid_out(plan, range(12))
    assert set(whole) == {(step, slot) for step in range(12) for slot in range(12)}
    rest = {place: sample for place, sample in whole.items() if place[0] >= start}
    assert laid_out(plan, range(start, 12), workers=3) == rest


def test_an_epoch_holds_every_sample_once_in_a_new_order():
    plan = Plan(manifest_of({"a": [10, 7, 13, 10]}), DataConfig(shuffle_shards=2), 8, seed=0)
    first, second = (laid_out(plan, range(start, start + 5)) for start in (0, 5))
    assert len(set(first.values())) == len(set(second.values())) == 40
    assert [first[p] for p in sorted(first)] != [second[p] for p in sorted(second)]


def test_the_seed_sets_the_order():
    manifest = manifest_of({"a": [16, 16]})
    orders = [laid_out(Plan(manifest, DataConfig(), 8, seed), range(4)) for seed in (0, 0, 1)]
    assert orders[0] == orders[1] != orders[2]


def test_every_batch_follows_the_sensor_weights():
    manifest = manifest_of({"big": [500] * 4, "small": [3], "off": [9]})
    plan = Plan(manifest, DataConfig(weights={"big": 1, "small": 3, "off": 0}), 16, seed=0)
    counts = Counter((step, path[:3]) for (step, _), (path, _) in laid_out(plan, range(20)).items())
    assert counts == {(step, s): n for step in range(20) for s, n in (("big", 4), ("sma", 12))}


@pytest.mark.parametrize(("channels", "expected"), [(2, 240), (1, 32)])
def test_sensors_of_several_channels_get_their_share_if_there_are_any(channels, expected):
    manifest = manifest_of({"big": [450] * 2, "dual": [100]})
    manifest.sensors["dual"] = SensorInfo(kind="complex", channels=channels, level=1)
    places = laid_out(Plan(manifest, DataConfig(multichannel_share=0.75), 16, 0), range(20))
    assert sum(path == "dual/0" for path, _ in places.values()) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(("share", "expected"), [(0.25, 40), (1, 160), (0, 0)])
def test_scarce_labels_get_their_share(share, expected):
    manifest = manifest_of({"a": [2, 100, 100]}, labelled={"a/0"})
    places = laid_out(Plan(manifest, DataConfig(labelled_share=share), 8, 0), range(20))
    assert sum(path == "a/0" for path, _ in places.values()) == expected


def test_a_step_mixes_all_shards_of_a_window_while_a_worker_reads_few():
    plan = Plan(manifest_of({"a": [64] * 16}), DataConfig(shuffle_shards=16), 64, seed=0)
    assert len({path for path, _ in laid_out(plan, range(1)).values()}) == 16
    assert all(len(list(plan.visits(range(16), rank, 8))) <= 3 for rank in range(8))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"weights": {"sentinal": 1, "tsx": 1}}, "Did you mean 'sentinel'"),
        ({"weights": {"sentinel": 1}}, "no weight for tsx"),
        ({"weights": {"sentinel": 0, "tsx": 0}}, "nothing to train on"),
        ({"labelled_share": 0.5}, "no sample has a mask"),
    ],
)
def test_a_mix_that_the_data_cannot_give_is_refused(config, message):
    with pytest.raises(ConfigError, match=message):
        Plan(manifest_of({"sentinel": [4], "tsx": [4]}), DataConfig(**config), 4, 0)


@given(shard_sizes, st.integers(0, 9), st.sampled_from([(12, 3), (131, 1)]), st.integers(2, 7))
def test_slots_dealt_by_each_worker_alone_make_the_same_full_steps(sizes, seed, shape, workers):
    batch, patches = shape
    plan = Plan(manifest_of(sizes), DataConfig(patches_per_tile=patches), batch, seed)
    whole = laid_out(plan, range(3))
    assert set(whole) == set(itertools.product(range(3), range(batch)))
    rest = {place: sample for place, sample in whole.items() if place[0] >= 1}
    assert laid_out(plan, range(1, 3), workers) == rest


def test_a_tile_is_read_once_for_its_patches_and_they_go_to_different_steps():
    config = DataConfig(patches_per_tile=4, shuffle_shards=2)
    plan = Plan(manifest_of({"a": [40] * 6}), config, 8, seed=0)
    places = laid_out(plan, range(120))
    assert set(Counter(places.values()).values()) == {4} and len(set(places.values())) == 240
    assert len(list(plan.visits(range(120)))) == 6
    # Only a tile whose patches straddle two slots can meet itself.
    assert len({(step, sample) for (step, _), sample in places.items()}) > 0.99 * len(places)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("batch", [8, 8192])
def test_a_run_of_1e8_steps_on_two_sensors_plans_only_what_its_next_step_needs(version, batch):
    plan = Plan(manifest_of({"a": [50] * 400, "b": [50] * 400}), DataConfig(), batch, 0, version)
    for start, rank in itertools.product((0, 10**8 - 1), (0, 1)):
        first = next(plan.visits(range(start, 10**8), rank, 2))
        assert (first.source, first.steps.min()) == (rank, start)


def test_small_sensors_burden_no_worker():
    counts = dict(zip("abcdef", (19_000, 400, 200, 200, 100, 100), strict=True))
    plan = Plan(manifest_of({s: [370] * n for s, n in counts.items()}), DataConfig(), 8192, 0)
    reads = [len(list(plan.visits(range(20), rank, 64))) for rank in range(64)]
    assert max(reads) <= 2 * np.median(reads)


def test_version_1_keeps_the_order_that_was_released():
    manifest = manifest_of({"a": [30, 20, 25] * 10, "b": [7, 9] * 6})
    places = laid_out(Plan(manifest, DataConfig(), 160, seed=3, version=1), range(9), workers=4)
    released = [("a/4", 3), ("a/6", 15), ("b/8", 4)]
    assert [places[step, slot] for step, slot in ((0, 0), (4, 77), (8, 159))] == released
    assert places != laid_out(Plan(manifest, DataConfig(), 160, seed=3), range(9))


def test_a_manifest_travels_in_columns_and_gives_back_its_shards():
    manifest = manifest_of({"a": [3] * 1000, "é": [5]}, labelled={"é/0"})
    copy = pickle.loads(content := pickle.dumps(manifest))
    assert len(content) < 50 * 1001 and copy == manifest
    last = ShardInfo(path="é/0", sensor="é", samples=5, bytes=1, sha256="", layers=("mask",))
    assert copy.shards[-1] == last and copy.shards[-1:] == (last,)
    assert Manifest.model_validate_json(manifest.model_dump_json()) == manifest


@pytest.mark.parametrize(
    ("drawn", "repeats"),
    [(300, [10, 1, 0.1]), (3000, [20, 14, 1.4]), (12200, [20, 20, 10]), (55500, [50, 50, 50])],
)
def test_a_cap_on_repeats_gives_a_small_sensors_share_to_the_others(drawn, repeats):
    manifest = manifest_of({"a": [10], "b": [100], "c": [1000]})
    sources = Plan(manifest, DataConfig(balance=1, max_repeats=20), 8, 0, drawn=drawn).sources
    assert [s.share * drawn / s.samples for s in sources] == pytest.approx(repeats)


def test_each_sensors_tiles_give_as_many_patches_as_cover_them():
    manifest = manifest_of({"chips": [16] * 2, "tiles": [16] * 2})
    for name, shape in (("chips", "20×40"), ("tiles", "128×64")):
        statistics = {"shapes": {shape: 32}}
        manifest.sensors[name] = manifest.sensors[name].model_copy(
            update={"statistics": statistics}
        )
    plan = Plan(manifest, DataConfig(patch=64, tile_coverage=2, shuffle_shards=2), 4, 0)
    assert [source.patches_per_tile for source in plan.sources] == [2, 4]
    visits = list(plan.visits(range(64)))
    assert Counter(visit.source for visit in visits) == {0: 4, 1: 2}
    for visit in visits:
        assert np.bincount(visit.indices).tolist() == [(2, 4)[visit.source]] * 16
