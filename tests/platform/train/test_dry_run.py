"""The plan of a long run on an archive that exists only as a manifest."""

import pytest

from sarforge.data.shards.manifest import Manifest, SensorInfo, ShardInfo, write_manifest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.dry_run import describe, plan_run
from sarforge_platform.train.job import Job
from support.training import TINY_GENERAL

CLUSTER = [
    *TINY_GENERAL,
    "cluster={workers: 4, gpus: true}",
    "train={steps: 10000, batch: 256}",
    "data={balance: 1, multichannel_share: null}",
]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """200 chips and 50,000 tiles, of 16 patches each."""
    sensors, shards = {}, []
    for name, (side, count) in {"chips": (32, 2), "tiles": (128, 500)}.items():
        shapes = {"shapes": {f"{side}×{side}": 100 * count}}
        sensors[name] = SensorInfo(kind="complex", channels=1, level=1, statistics=shapes)
        size = {"sensor": name, "samples": 100, "bytes": 400 * side**2, "sha256": ""}
        shards += [ShardInfo(path=f"{name}/{index}", **size) for index in range(count)]
    write_manifest(root := tmp_path_factory.mktemp("set"), Manifest(sensors=sensors, shards=shards))
    return root


def planned(archive, *overrides):
    recipe = load_recipe("safe-general-cpu", [*CLUSTER, *overrides])
    return plan_run(recipe, archive, archive / "run"), Job.open(recipe, archive, archive / "run")


def test_a_plan_warns_of_a_sensor_that_repeats_and_of_a_starved_gpu(archive):
    plan, _ = planned(archive)
    assert plan["sensor_epochs"] == pytest.approx({"chips": 6400, "tiles": 25.6})
    text = describe(plan)
    assert "chips, 50.0% of a batch, 6,400.0 epochs" in text
    assert "each sample of 'chips' 6,400 times" in text and "with data.max_repeats" in text
    assert "Gbit/s from storage, and will wait for it" in text


def test_the_estimate_of_storage_is_what_the_workers_go_on_to_read(archive):
    plan, job = planned(archive, "data={max_repeats: 1000, tile_coverage: 0.25}")
    assert plan["sensor_epochs"]["chips"] == pytest.approx(1000)
    assert not any("by heart" in warning for warning in plan["warnings"])
    steps, gpu = range(1000), plan["estimates"]["gpu"]
    fetched = [
        sum(
            job.plan.sources[v.source].shard(v.shard).bytes for v in job.plan.visits(steps, rank, 4)
        )
        for rank in range(4)
    ]
    seconds = len(steps) * 256 / gpu["samples_per_s"]
    assert gpu["busiest_bytes_per_s"] == pytest.approx(max(fetched) / seconds, rel=0.1)
    assert gpu["storage_bytes_per_s"] == pytest.approx(sum(fetched) / seconds, rel=0.1)


@pytest.mark.parametrize(
    ("name", "warns"), [("safe", True), ("safe-whitened", False), ("safe-cpu", False)]
)
def test_plain_safe_warns_that_it_learns_little(archive, name, warns):
    plan = plan_run(load_recipe(name, ["train.steps=10"]), archive, archive / "run")
    assert ("only ties with PCA" in describe(plan)) == warns


@pytest.mark.parametrize(
    ("hours", "shown"), [(1e-5, "under a minute"), (0.5, "30 min"), (1234.0, "1,234.0 h")]
)
def test_a_plan_is_given_in_plain_numbers(archive, hours, shown):
    plan, _ = planned(archive)
    plan |= {"flop_per_sample": 1.5e12, "storage_bytes_per_sample": 2.7e6}
    plan["estimates"]["gpu"]["hours"] = hours
    text = describe(plan)
    assert "1,500.00 GFLOP, 2,700 kB" in text and f"from storage, {shown}\n" in text
