"""Jobs submitted to a head with no CPUs, under Ray's real autoscaler, with a real S3 server."""

import json
import re
import sys

import pytest

import sarforge
from sarforge import storage
from sarforge.data.shards.manifest import read_manifest
from support.ray_nodes import Nodes, descendants, finish, wait_for
from support.scenes import save_chips

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(s3_server):
    """No node has a real GPU, so those of the second type have one that only Ray believes in."""
    nodes = Nodes({"cpu": {"CPU": 1}, "gpu": {"CPU": 1, "GPU": 1}})
    yield nodes
    nodes.stop()


def raylets(cluster):
    return descendants(cluster.nodes[0], "raylet/raylet --")


def test_a_submitted_job_pretrains_from_s3_on_two_new_nodes(cluster, real_data, s3, cli):
    sources = {
        "sentinel1": "chips/sentinel1_sm/container",
        "terrasarx": "chips/terrasarx/ships",
        "mstar": "mstar/raw/17_DEG",
    }
    for sensor, source in sources.items():
        ingest = "ingest", real_data / source, "--out", f"{s3}/shards", "--sensor", sensor
        assert cli(*ingest, "--local").status == 0
    assert read_manifest(f"{s3}/shards").samples == 216 + 225 + 180

    [head] = raylets(cluster)
    job = cluster.submit(
        "jobs/pretrain_safe.py", "--data", f"{s3}/shards", "--out", f"{s3}/run",
        "train.steps=20", "train.batch=32", "cluster.workers=2",
        "cluster.cpus_per_worker=1",  # the two nodes share one machine's cores
    )  # fmt: skip
    wait_for(job, lambda: len(cluster.workers()) == 2, "two workers")
    new = [raylet for raylet in raylets(cluster) if raylet != head]
    assert [len(descendants(raylet, "ray::RayTrainWorker")) for raylet in new] == [1, 1]
    assert "20/20" in finish(job)

    assert set(sarforge.load(f"{s3}/run").info.data[0].sensors) == set(sources)
    knn = "eval", "knn", "--model", f"{s3}/run", "--data", real_data / "mstar/soc"
    results = cli(*knn, "--shots", 10, "per_class=60", "--json").json["results"]
    assert {result["features"] for result in results} >= {"model", "pca", "random", "clutter"}
    assert all(result["top1"] > 15 for result in results if result["features"] == "model")


# The check of CUDA is replaced, so that the pool of GPU workers can run on a GPU that is not there.
ON_GPU_WORKERS = """
import json, os
from sarforge.errors import ClusterError
from sarforge_platform.ray import map

def process_of(item):
    return os._exit(1) if item == "deadly" else [item, os.getpid()]

class Unchecked(map._GpuWorker):
    def check(self):
        return None

with map.mapper(local=False, gpus=1) as apply:
    try:
        list(apply(process_of, [0], int))
    except ClusterError as error:
        print(error)
    map._GpuWorker = Unchecked
    print(json.dumps(dict(apply(process_of, [*range(12), "deadly"], int))))
"""


def test_ingest_and_gpu_work_get_their_nodes_and_a_useless_gpu_is_named(cluster, s3, tmp_path):
    for chip in save_chips(tmp_path / "chips", 3).iterdir():
        storage.write_bytes(f"{s3}/chips/{chip.name}", chip.read_bytes())
    finish(cluster.submit("jobs/ingest.py", f"{s3}/chips", "--out", f"{s3}/shards"))
    assert read_manifest(f"{s3}/shards").samples == 3

    useless = r"Node \S+ \(127\.[\d.]+\) has a GPU that torch .* cannot use"
    job = cluster.submit(
        "jobs/pretrain_safe.py", "safe", "--data", f"{s3}/shards", "--out", f"{s3}/run"
    )
    assert re.search(f"Error: {useless}", log := finish(job, 1)) and "Traceback" not in log

    log = finish(cluster.run(sys.executable, "-c", ON_GPU_WORKERS, RAY_ADDRESS=cluster.address))
    processes = json.loads(re.search(r"^\{.*", log, re.MULTILINE)[0])
    assert re.search(useless, log)
    assert {index: item for index, (item, _) in processes.items()} == {str(i): i for i in range(12)}
    assert len({process for _, process in processes.values()}) <= 2  # one for each GPU
