"""Runs on the embedded cluster: S3 outages, Ctrl-C, and what a run may contact or write down."""

import itertools
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
import ray
import ray.data

from sarforge import storage
from sarforge.errors import ClusterError, DataError, TrainingError
from sarforge_platform.ray import compat
from sarforge_platform.train.checkpoints import complete_steps
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.ray import placement
from sarforge_platform.train.ray.driver import train_on_ray
from support.ray_nodes import descendants, is_alive, kill_tree
from support.s3_proxy import S3Proxy, wait_until
from support.shards import speckled_samples, write_shard_set
from support.training import TINY_SAFE, assert_same_weights, tiny_safe

# Loaded by every Python process of the run. It notes each host, and lets none but loopback through.
WATCH_SOCKETS = """
import os, sys
def note(event, arguments):
    host = {"socket.connect": lambda: arguments[1][0], "socket.getaddrinfo": lambda: arguments[0]}
    if event in host and not isinstance(arguments[1], (str, bytes)):
        with open(os.environ["HOSTS_SEEN"], "a") as file:
            print(host[event](), file=file)
        if host[event]() not in ("127.0.0.1", "localhost", "::1"):
            raise OSError("only loopback is allowed")
sys.addaudithook(note)
"""


@pytest.fixture
def proxy(s3_server):
    proxy = S3Proxy(s3_server.port)
    yield proxy
    proxy.close()


@pytest.fixture
def start(proxy, s3, tmp_path):
    write_shard_set(f"{s3}/shards", speckled_samples(64))
    started = []

    def start(*overrides, **variables):
        command = [
            "pretrain",
            "safe-cpu",
            "--data",
            f"{s3}/shards",
            "--out",
            f"{s3}/run",
            *TINY_SAFE,
        ]
        with (tmp_path / "log").open("wb") as log:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "sarforge_platform",
                    *command,
                    "cluster.workers=1",
                    *overrides,
                ],
                env=os.environ | {"AWS_ENDPOINT_URL": proxy.endpoint, **variables},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        started.append(process)
        return process

    yield start
    for process in started:
        kill_tree(process)


@pytest.mark.slow
def test_a_run_outlasts_a_failing_store_and_ctrl_c_leaves_it_resumable(start, proxy, s3, tmp_path):
    overrides, run = ["train={steps: 120, checkpoint_every: 10}"], f"{s3}/run"
    requests, outage = itertools.count(), []

    def unreliable(method, path):
        if "step-000000020" in path and not outage:
            outage.append(time.monotonic())
        if outage and time.monotonic() < outage[0] + 30:
            return "away"
        time.sleep(0.05)
        return "error" if next(requests) % 4 == 3 else None

    proxy.fault = unreliable
    (tmp_path / "sitecustomize.py").write_text(WATCH_SOCKETS)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as ray_folder:
        hosts = tmp_path / "hosts"
        process = start(
            *overrides,
            PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]),
            HOSTS_SEEN=str(hosts),
            RAY_TMPDIR=ray_folder,
        )
        pretrain(tiny_safe(*overrides), f"{s3}/shards", tmp_path / "unbroken")  # while it waits
        wait_until(lambda: 30 in complete_steps(run) or process.poll() is not None, "step 30")
        family = descendants(process)
        assert len(family) > 4 and time.monotonic() > outage[0] + 30, (tmp_path / "log").read_text()
        listening = {
            c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
        }
        [mailbox] = descendants(process, "ray::Mailbox")  # or every run starts late
        assert not any("libtorch" in region.path for region in mailbox.memory_maps())
        os.killpg(process.pid, signal.SIGINT)  # as a terminal sends it
        assert process.wait(120) == 130
        wait_until(lambda: not any(map(is_alive, family)), "every process to end", 20)
        written = [p.read_bytes() for p in Path(ray_folder).rglob("*") if p.is_file()]

    assert "Traceback" not in (tmp_path / "log").read_text()
    assert set(hosts.read_text().split()) <= {"127.0.0.1", "localhost", "::1"}
    assert {ip.removeprefix("::ffff:") for ip in listening} <= {"127.0.0.1", "::1"}
    assert 30 <= complete_steps(run)[0] < 120
    pretrain(tiny_safe(*overrides), f"{s3}/shards", run)
    assert_same_weights(run, tmp_path / "unbroken")

    written += [
        (tmp_path / "log").read_bytes(),
        *(storage.read_bytes(f"{run}/{n}") for n in storage.list_files(run)),
    ]
    assert not any(os.environ["AWS_SECRET_ACCESS_KEY"].encode() in content for content in written)


@pytest.mark.slow
def test_a_store_that_stays_away_ends_the_run_with_the_cause(start, proxy, s3, tmp_path):
    gone = []

    def leaves_for_good(method, path):
        gone.extend([True] if path.endswith(".tar") else [])
        return "away" if gone else None

    proxy.fault = leaves_for_good
    assert start(SARFORGE_STORAGE_PATIENCE_S="2").wait(600) == 2
    log = (tmp_path / "log").read_text()
    assert ".tar: the store kept failing" in log and "Traceback" not in log


@pytest.mark.slow
def test_a_readers_bad_shard_is_named_and_the_failed_run_frees_its_resources(ray_cluster, tmp_path):
    write_shard_set(tmp_path, speckled_samples(16))
    (tmp_path / "00001.tar").write_bytes(b"")
    free = ray.available_resources()["CPU"]
    with pytest.raises(DataError, match=r"^\S+00001\.tar: truncated"):
        pretrain(tiny_safe("cluster.workers=1"), tmp_path, tmp_path / "run")
    wait_until(lambda: ray.available_resources().get("CPU") == free, "resources to return", 30)
    [failure] = (tmp_path / "run/failures").iterdir()
    assert "00001.tar: truncated" in failure.read_text()


@pytest.mark.slow
def test_a_lost_turn_costs_nothing_and_an_error_that_recurs_ends_the_run(
    ray_cluster, tmp_path, monkeypatch, caplog
):
    write_shard_set(tmp_path, speckled_samples(16))
    cpus, rivals = ray.cluster_resources()["CPU"], []

    def let_another_job_queue(*_):
        if "the room was gone" not in caplog.text:
            rivals.append(ray.util.placement_group([{"CPU": cpus}]))
        return True

    def end_the_other_job(records):
        if rivals and "the room was gone" in caplog.text:
            ray.util.remove_placement_group(rivals.pop())
        return False

    def buggy_step(job, context):
        raise RuntimeError("CUDA error: device-side assert triggered\nPass CUDA_LAUNCH_BLOCKING=1")

    monkeypatch.setattr(placement, "_nodes_are_sound", let_another_job_queue)
    monkeypatch.setenv("RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S", "3")
    job = Job.open(tiny_safe("cluster.workers=1"), tmp_path, tmp_path / "run")
    with pytest.raises(TrainingError, match=r"twice after 0 steps.*device-side assert triggered"):
        train_on_ray(job, placement.place(job), end_the_other_job, buggy_step)
    assert "the room was gone" in caplog.text and not rivals
    assert re.findall(r"Restart \d+ of 10: worker 0", caplog.text) == ["Restart 1 of 10: worker 0"]
    kept = [file.read_text() for file in (tmp_path / "run/failures").iterdir()]
    assert len(kept) == 2 and all("in buggy_step" in text for text in kept)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["cluster.workers=4096"], "never give more than"),
        pytest.param(
            ["cluster.workers=1", "cluster.timeout_s=1"], "No word", marks=pytest.mark.slow
        ),
    ],
)
def test_workers_that_cannot_come_are_not_waited_for(ray_cluster, tmp_path, overrides, message):
    write_shard_set(tmp_path, speckled_samples(16))
    with pytest.raises(ClusterError, match=message):
        pretrain(tiny_safe(*overrides), tmp_path, tmp_path / "run")


def test_a_run_says_what_it_waits_for_and_gives_up_in_time(ray_cluster, tmp_path, caplog):
    write_shard_set(tmp_path, speckled_samples(16))
    taken = ray.util.placement_group([{"CPU": ray.cluster_resources()["CPU"]}])
    try:
        assert taken.wait(60)
        with pytest.raises(ClusterError, match=r"no room for 2 workers.*placement_timeout_s"):
            recipe = tiny_safe("cluster={workers: 2, placement_timeout_s: 5}")
            pretrain(recipe, tmp_path, tmp_path / "run")
    finally:
        ray.util.remove_placement_group(taken)
    assert "Waiting for the cluster to give room for 2 workers of 1 CPU each" in caplog.text


def test_two_workers_check_the_cluster_and_time_a_recipe(ray_cluster, cli, tmp_path):
    write_shard_set(tmp_path / "shards", speckled_samples(32) + speckled_samples(32, "y"))
    found = cli(
        "check-cluster", "safe-cpu", "--data", tmp_path / "shards", "--out", tmp_path / "runs",
        "--json", *TINY_SAFE, "cluster.workers=2",
    ).json  # fmt: skip
    [node] = found["nodes"]
    assert (node["workers"], node["device"], node["versions"]["ray"]) == (2, "CPU", ray.__version__)
    assert min(node["read_bytes_per_s"], found["all_reduce_s"], found["samples_per_s"]) > 0
    assert not found["warnings"] and not storage.list_files(tmp_path / "runs")


@pytest.mark.slow
def test_ray_datas_scheduler_calls_the_hook(ray_cluster):
    def note_call():
        os.environ["HOOK_WAS_CALLED"] = "yes"

    dataset = ray.data.range(4)
    compat.call_between_scheduling_steps(dataset.context, note_call)
    assert len(dataset.take_all()) == 4 and os.environ.pop("HOOK_WAS_CALLED")
