"""Jobs on a two-node Ray cluster with a real S3 server, and the faults that they must survive."""

import math
import os
import re
import sys
from contextlib import closing

import pytest

import sarforge
from sarforge import storage
from sarforge_platform.ray.spot import URL_VARIABLE
from sarforge_platform.train.checkpoints import complete_steps
from sarforge_platform.train.logs import read_metrics
from support import readme
from support.public import DINOV2, cached
from support.ray_nodes import BIN, Nodes, finish, is_alive, wait_for
from support.s3_proxy import S3Proxy, wait_until
from support.shards import speckled_samples, write_shard_set
from support.spot import SpotService
from support.training import TINY_GENERAL, TINY_SAFE, assert_same_weights

pytestmark = pytest.mark.slow
STEPS = 130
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
    nodes = Nodes(AWS_ENDPOINT_URL=proxy.endpoint)
    yield nodes
    nodes.stop()


@pytest.fixture
def cluster(started):
    if len(started.nodes) < 2:
        started.add_node()
    return started


def start_run(cluster, s3, name, *overrides):
    if not storage.exists(f"{s3}/shards"):
        write_shard_set(f"{s3}/shards", speckled_samples(64))
    return cluster.run(
        sys.executable, "jobs/pretrain_safe.py", "safe-cpu", "--data", f"{s3}/shards",
        "--out", f"{s3}/{name}", *SETTINGS, *overrides, RAY_ADDRESS=cluster.address,
    )  # fmt: skip


def reach(process, event):
    wait_for(process, event.is_set, "the run")


def losses(run):
    return {record["step"]: record["loss"] for record in read_metrics(run)}


def test_an_elastic_run_shrinks_on_a_spot_notice_and_grows_again(started, s3):
    """It has 10⁸ steps, on two sensors, and a batch that two workers cannot share equally."""
    cluster, run = started, f"{s3}/run"
    write_shard_set(f"{s3}/shards", speckled_samples(64) + speckled_samples(64, "y"))
    settings = "cluster.min_workers=1", "train={steps: 100000000, batch: 7, checkpoint_every: null}"

    def wait_for_log(text, count=1):
        wait_for(job, lambda: job.log.read_text().count(text) >= count, text)

    with closing(SpotService()) as service:
        cluster.add_node(**{URL_VARIABLE: service.url})
        job = start_run(cluster, s3, "run", *settings)
        wait_for_log("samples/s")
        assert len(cluster.workers()) == 2 and not complete_steps(run)
        service.has_notice = True
        wait_for_log("Resuming")
    assert len(cluster.workers()) == 1
    cluster.remove_node()
    cluster.add_node()
    wait_for_log("Resuming", 2)
    assert len(cluster.workers()) == 2
    job.terminate()

    log = finish(job, 130)
    causes = re.findall(r"Restart.*", log)
    assert causes == [
        "Restarting, since a node is being preempted.",
        "Restarting, since there is room for more workers.",
    ]
    on_notice, on_growth = map(int, re.findall(r"checkpoint of step (\d+)", log))
    last, before = complete_steps(run)
    assert 0 < on_notice < on_growth == before
    assert [record["step"] for record in read_metrics(run)] == list(range(5, last + 1, 5))
    assert all(map(math.isfinite, losses(run).values()))


def test_the_general_recipe_trains_through_ray_job_submit(started, s3):
    write_shard_set(f"{s3}/shards", speckled_samples(16, channels=2))
    job = started.submit(
        "jobs/pretrain_safe.py", "safe-general", "--data", f"{s3}/shards", "--out", f"{s3}/run",
        *TINY_GENERAL, "train={steps: 4, batch: 4}", "cluster.gpus=false",
    )  # fmt: skip
    finish(job)
    assert math.isfinite(read_metrics(f"{s3}/run")[-1]["loss/statistics"])
    assert sarforge.load(f"{s3}/run").network.strides == (4, 8, 16)


def test_the_readmes_commands_lead_from_real_scenes_to_a_run_on_two_workers(
    cluster, s3, real_data, cli, tmp_path, monkeypatch
):
    teacher = cached(DINOV2)
    monkeypatch.chdir(readme.clone(tmp_path))
    readme.add_users_data(tmp_path, real_data)
    with (tmp_path / "more-scenes.tif").open("wb") as file:  # over the limit of Ray's upload
        file.write(os.urandom(101 * 2**20))
    *local, submit = readme.commands()
    for program, *arguments in local:
        outcome = cli(*readme.small(arguments))
        assert program == "sarforge" and outcome.status == 0, outcome.stderr
    assert list(tmp_path.glob("maps/**/*.tif"))
    for name in storage.list_files("shards"):
        if not name.startswith("taught/"):  # so that the cluster computes the teacher's maps
            storage.write_bytes(f"{s3}/shards/{name}", storage.read_bytes(f"shards/{name}"))

    submit = [word.replace("s3://bucket", s3) for word in submit]
    recipe, out = submit.index("safe-distill"), submit[submit.index("--out") + 1]
    assert cli("pretrain", *submit[recipe:], "--dry-run", "--json").json["workers"] == 8
    submit[recipe] = "safe-distill-cpu"
    job = cluster.run(
        BIN / "ray", *submit[1:], *readme.TINY_TRAINING, "cluster={workers: 2, cpus_per_worker: 1}",
        cwd=tmp_path, RAY_API_SERVER_ADDRESS=cluster.dashboard,
    )  # fmt: skip
    assert "safe-distill 4/4" in finish(job)
    assert 0 < read_metrics(out)[-1]["loss/teacher"] < math.inf
    model = sarforge.load(out)
    assert [each.name for each in model.info.teachers] == [teacher]
    assert set(model.info.data[-1].sensors) == {"sentinel1", "terrasarx"}


def test_a_method_in_a_users_own_file_trains_through_ray_job_submit(started, s3):
    write_shard_set(f"{s3}/shards", speckled_samples(16))
    job = started.run(
        BIN / "ray", "job", "submit", "--address", started.dashboard, "--working-dir", "examples",
        "--", "sarforge", "pretrain", "custom_method.yaml", "--data", f"{s3}/shards",
        "--out", f"{s3}/run", "train.steps=4", "train.batch=4",
    )  # fmt: skip
    assert "custom_method:Inpainting 4/4" in finish(job)
    assert math.isfinite(read_metrics(f"{s3}/run")[-1]["loss"])
    assert sarforge.load(f"{s3}/run").info.method == "custom_method:Inpainting"


# No GPU is real, so the check of CUDA is replaced. It passes all but the one that a node names.
ONE_BAD_GPU = """
import os, sys, time, ray
from sarforge_platform.ray import cluster
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.ray import placement

def cuda_fault():
    return "A GPU is bad." if str(ray.get_gpu_ids()[0]) == os.environ["BAD_GPU"] else None

cluster.cuda_fault = cuda_fault
with cluster.connect(ray_data=False):
    for fewest in (2, 4):
        settings = f"cluster={{gpus: true, workers: 4, min_workers: {fewest}}}"
        job = Job.open(load_recipe("safe-cpu", [settings]), *sys.argv[1:])
        print("Workers:", placement.await_workers(job, placement.place(job), lambda: False))
"""


def test_a_node_with_one_bad_gpu_is_left_out_unless_it_is_needed(started, s3):
    write_shard_set(f"{s3}/shards", speckled_samples(8))
    for bad in ("0", "none"):
        started.add_node("--num-cpus=2", "--num-gpus=2", BAD_GPU=bad)
    try:
        words = "-c", ONE_BAD_GPU, f"{s3}/shards", f"{s3}/run"
        log = finish(started.run(sys.executable, *words, RAY_ADDRESS=started.address), 1)
    finally:
        started.remove_node()
        started.remove_node()
    assert log.count("A GPU is bad. The run goes on without this node.") == 1
    assert re.findall(r"^Workers: (\d)", log, re.MULTILINE) == ["2"]
    assert "ClusterError: A GPU is bad." in log


# One of two workers that nothing disturbs. Without Ray, they start in a third of the time.
UNBROKEN = """
import sys, torch
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.loop import WorkerContext, train_worker
rank, meeting, data, out, *settings = sys.argv[1:]
torch.set_num_threads(1)
torch.distributed.init_process_group("gloo", meeting, rank=int(rank), world_size=2)
job = Job.open(load_recipe("safe-cpu", settings), data, out)
train_worker(job, WorkerContext(torch.device("cpu"), lambda records: False))
torch.distributed.destroy_process_group()
"""


def test_a_run_survives_lost_and_hung_workers_a_lost_node_and_a_lost_driver_unchanged(
    cluster, proxy, s3, tmp_path
):
    run, first = (
        f"{s3}/broken",
        start_run(cluster, s3, "broken", "cluster={max_failures: 3, stall_s: 20}"),
    )
    unbroken = tmp_path / "unbroken"
    words = [(tmp_path / "group").as_uri(), f"{s3}/shards", unbroken, *SETTINGS]
    undisturbed = [cluster.run(sys.executable, "-c", UNBROKEN, rank, *words) for rank in (0, 1)]

    # A worker dies in the middle of a step.
    arrived, drop = proxy.hold("PUT", "step-000000040/state.json")
    wait_for(first, lambda: complete_steps(run), "the first checkpoint")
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

    # A worker is suspended. This fourth failure is within a budget that progress has restored.
    arrived, drop = proxy.hold("PUT", "step-000000080/state.safetensors")
    cluster.add_node()
    reach(first, arrived)
    workers = cluster.workers()
    workers[1].suspend()
    wait_for(first, lambda: not any(map(is_alive, workers)), "the hung workers to be ended")
    drop.set()

    # The driver dies, and takes its workers with it.
    arrived, drop = proxy.hold("PUT", "step-000000100/state.safetensors")
    reach(first, arrived)
    workers = cluster.workers()
    first.kill()
    wait_until(lambda: not any(map(is_alive, workers)), "the orphaned workers to end")
    drop.set()
    log = first.log.read_text() + finish(start_run(cluster, s3, "broken"))

    assert re.findall(r"checkpoint of step (\d+)", log) == ["20", "20", "40", "60", "80"]
    causes = re.findall(r"Restart \d of 3: worker \d on .*? (died|has hung)", log)
    assert causes == ["died", "died", "died", "has hung"], log
    for worker in undisturbed:
        finish(worker)
    assert_same_weights(run, unbroken)
    assert losses(run) == losses(unbroken) and len(read_metrics(run)) == STEPS // 5
