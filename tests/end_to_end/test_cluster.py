"""Jobs on a two-node Ray cluster with a real S3 server, and the faults that they must survive."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch

import sarforge
from sarforge import storage
from sarforge.data.shards.manifest import read_manifest
from sarforge_platform.train.logs import read_metrics
from sarforge_platform.train.snapshots import complete_steps
from support.ray_nodes import BIN, Nodes, descendants, is_alive
from support.s3_proxy import S3Proxy, wait_until
from support.shards import speckled_samples, write_shard_set
from support.training import TINY_SAFE, assert_same_weights

STEPS = 100
SETTINGS = [
    *TINY_SAFE, f"train={{steps: {STEPS}, log_every: 5, checkpoint_every: 20}}", "cluster.workers=2"
]  # fmt: skip


@pytest.fixture(scope="module")
def proxy(s3_server):
    proxy = S3Proxy(s3_server.port)
    yield proxy
    proxy.close()


@pytest.fixture(scope="module")
def started(proxy):
    folder = Path(tempfile.mkdtemp(prefix="ray"))  # short: it holds Unix sockets
    nodes = Nodes(folder, AWS_ENDPOINT_URL=proxy.endpoint)
    yield nodes
    nodes.stop()
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def cluster(started):
    if len(started.nodes) < 2:
        started.add_node()
    return started


def finish(process, status=0):
    assert process.wait(400) == status, process.log.read_text()
    return process.log.read_text()


def test_a_submitted_job_pretrains_on_three_real_sensors_from_s3(cluster, real_data, s3, cli):
    sources = {
        "sentinel1": "chips/sentinel1_sm/container",
        "terrasarx": "chips/terrasarx/ships",
        "mstar": "mstar/raw/17_DEG",
    }
    for sensor, source in sources.items():
        assert (
            cli(
                "ingest", real_data / source, "--out", f"{s3}/shards", "--sensor", sensor, "--local"
            ).status
            == 0
        )
    assert read_manifest(f"{s3}/shards").samples == 216 + 225 + 180

    job = cluster.run(
        BIN / "ray", "job", "submit", "--address", cluster.dashboard, "--working-dir", ".", "--",
        "python", "jobs/pretrain_safe.py", "--data", f"{s3}/shards", "--out", f"{s3}/run",
        "train.steps=20", "train.batch=32", "cluster.workers=2",
        "cluster.cpus_per_worker=1",  # the two nodes share one machine's cores
    )  # fmt: skip
    wait_until(lambda: len(cluster.workers()) == 2 or job.poll() is not None, "two workers")
    assert job.poll() is None, job.log.read_text()
    assert [len(descendants(node, "ray::RayTrainWorker")) for node in cluster.nodes] == [1, 1]
    assert "20/20" in finish(job)

    assert set(sarforge.load(f"{s3}/run").info.data[0].sensors) == set(sources)
    results = cli(
        "eval",
        "knn",
        "--model",
        f"{s3}/run",
        "--data",
        real_data / "mstar/soc",
        "--shots",
        10,
        "--json",
    ).json["results"]
    assert {result["features"] for result in results} == {"model", "pca", "random", "clutter"}
    assert all(result["top1"] > 15 for result in results if result["features"] == "model")


def start_run(cluster, s3, name, *overrides):
    if not storage.exists(f"{s3}/shards"):
        write_shard_set(f"{s3}/shards", speckled_samples(64))
    return cluster.run(
        sys.executable, "jobs/pretrain_safe.py", "safe-cpu", "--data", f"{s3}/shards",
        "--out", f"{s3}/{name}", *SETTINGS, *overrides, RAY_ADDRESS=cluster.address,
    )  # fmt: skip


def reach(process, event):
    wait_until(lambda: event.is_set() or process.poll() is not None, "the run")
    assert event.is_set(), process.log.read_text()


def losses(run):
    return {record["step"]: record["loss"] for record in read_metrics(run)}


DRAIN = """
import sys, time, ray
from ray.core.generated.autoscaler_pb2 import DRAIN_NODE_REASON_PREEMPTION
ray.init()
node = next(n for n in ray.nodes() if n["Alive"] and "node:__internal_head__" not in n["Resources"])
gcs = ray._private.worker.global_worker.gcs_client
gcs.drain_node(node["NodeID"], DRAIN_NODE_REASON_PREEMPTION, "test", int(time.time() + 100) * 1000)
"""


def test_an_elastic_run_saves_on_a_preemption_notice_and_goes_on_with_one_worker(
    cluster, proxy, s3
):
    arrived, drop = proxy.hold("PUT", "previews.npz")
    run = f"{s3}/run"
    job = start_run(cluster, s3, "run", "cluster.min_workers=1", "train.checkpoint_every=9999")
    reach(job, arrived)
    assert len(cluster.workers()) == 2
    finish(cluster.run(sys.executable, "-c", DRAIN, RAY_ADDRESS=cluster.address))
    drop.set()
    [saved] = wait_until(lambda: complete_steps(run), "the checkpoint on notice")
    cluster.remove_node()
    assert saved < STEPS and f"checkpoint of step {saved}" in finish(job)
    assert list(losses(run)) == list(range(5, STEPS + 1, 5))
    assert all(torch.isfinite(p).all() for p in sarforge.load(run).network.parameters())


# One of two workers that nothing disturbs. Without Ray, they start in a third of the time.
UNBROKEN = """
import sys, torch
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import Host, train_worker
rank, meeting, data, out, *settings = sys.argv[1:]
torch.set_num_threads(1)
torch.distributed.init_process_group("gloo", meeting, rank=int(rank), world_size=2)
job = Job.open(load_recipe("safe-cpu", settings), data, out)
train_worker(job, Host(torch.device("cpu"), lambda records: False))
torch.distributed.destroy_process_group()
"""


# Last, since Ray keeps a killed driver's reservation from elastic runs for three minutes.
def test_a_run_survives_lost_workers_a_lost_node_and_a_lost_driver_unchanged(
    cluster, proxy, s3, tmp_path
):
    run, first = f"{s3}/broken", start_run(cluster, s3, "broken")
    unbroken = tmp_path / "unbroken"
    words = [(tmp_path / "group").as_uri(), f"{s3}/shards", unbroken, *SETTINGS]
    undisturbed = [cluster.run(sys.executable, "-c", UNBROKEN, rank, *words) for rank in (0, 1)]

    # A worker dies in the middle of a step.
    arrived, drop = proxy.hold("PUT", "step-000000040/state.json")
    wait_until(lambda: complete_steps(run), "the first checkpoint")
    assert not arrived.is_set()
    cluster.workers()[1].kill()

    # Workers die with a checkpoint half written.
    reach(first, arrived)
    assert storage.exists(f"{run}/checkpoints/step-000000040/state.safetensors")
    for worker in cluster.workers():
        worker.kill()
    drop.set()

    # A node leaves, and another takes its place.
    arrived, drop = proxy.hold("PUT", "step-000000060/state.safetensors")
    reach(first, arrived)
    cluster.remove_node()
    for worker in cluster.workers():  # or its held write would be retried, and land
        worker.kill()
    drop.set()

    # The driver dies, and takes its workers with it.
    arrived, drop = proxy.hold("PUT", "step-000000080/state.safetensors")
    cluster.add_node()
    reach(first, arrived)
    workers = cluster.workers()
    first.kill()
    wait_until(lambda: not any(map(is_alive, workers)), "the orphaned workers to end")
    drop.set()
    log = first.log.read_text() + finish(start_run(cluster, s3, "broken"))

    assert re.findall(r"checkpoint of step (\d+)", log) == ["20", "20", "40", "60"]
    for worker in undisturbed:
        finish(worker)
    assert_same_weights(run, unbroken)
    assert losses(run) == losses(unbroken) and len(read_metrics(run)) == STEPS // 5
