"""A Ray cluster of separate nodes on loopback, started as an operator would start one."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from huggingface_hub.constants import HF_HOME

from support.s3_proxy import wait_until

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[2]
# Loopback addresses. Ray would swap 127.0.0.1 for the address of a real network interface.
HEAD, OTHER = "127.0.0.2", "127.0.0.3"
_HEAD_ID = "f" * 51 + "00000"  # what Ray's provider of local nodes takes its head's id to be
_COMMANDS = (
    "initialization",
    "setup",
    "head_setup",
    "worker_setup",
    "head_start_ray",
    "worker_start_ray",
)
AUTOSCALED_HEAD = {
    "PYTHONPATH": os.pathsep.join(filter(None, [os.getenv("PYTHONPATH"), f"{REPOSITORY}/tests"])),
    "RAY_FAKE_CLUSTER": "1",
    "RAY_enable_autoscaler_v2": "1",
    "RAY_CLOUD_INSTANCE_ID": _HEAD_ID,
    "RAY_OVERRIDE_NODE_ID_FOR_TESTING": _HEAD_ID,
    "AUTOSCALER_UPDATE_INTERVAL_S": "1",
}


def autoscaler_config(address, node_types, folder):
    """For Ray's real autoscaler, with the provider that starts each node as local processes."""
    flags = ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check")
    store = {"object_store_memory": 500_000_000}
    types = {
        name: {"resources": resources | store, "node_config": {}, "max_workers": 2}
        for name, resources in node_types.items()
    }
    head = {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}
    return {
        "cluster_name": "test",
        "max_workers": 2 * len(types),
        "idle_timeout_minutes": 10,
        "provider": {
            "type": "external",
            "module": "support.node_provider.LoopbackNodeProvider",
            "folder": str(folder),
            "head_node_id": _HEAD_ID,
            "gcs_address": address,
            "launch_multiple": True,
            **dict.fromkeys(flags, True),
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {"ray.head.default": head, **types},
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        **{f"{kind}_commands": [] for kind in _COMMANDS},
    }


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def descendants(process, title=""):
    """Living processes that `process` started, directly or not, whose command holds `title`."""
    found = []
    with suppress(psutil.NoSuchProcess):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if is_alive(child) and title in " ".join(child.cmdline()):
                    found.append(child)
    return found


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def kill_tree(process):
    doomed = descendants(process)
    process.kill()
    for child in doomed:
        with suppress(psutil.NoSuchProcess):
            child.kill()
    process.wait()


class Nodes:
    """A head and any number of other nodes, each with one CPU.

    With `node_types`, the head has no CPU, and Ray's autoscaler starts nodes of those types.
    """

    def __init__(self, node_types=None, **variables):
        folder = Path(tempfile.mkdtemp(prefix="ray"))  # short: it holds Unix sockets
        self.folder, self.address = folder, f"{HEAD}:{free_port()}"
        dashboard = free_port()
        self.dashboard = f"http://127.0.0.1:{dashboard}"
        # With this file in its home, Ray's dashboard asks no cloud metadata address.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = os.environ | {
            "HOME": str(folder),
            "HF_HOME": HF_HOME,
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": self.dashboard,
            "RAY_TRAIN_PREEMPTION_POLL_INTERVAL_S": "0.5",
            "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
            "RAY_health_check_period_ms": "1000",
            "RAY_worker_niceness": "0",
            "GLOO_SOCKET_IFNAME": "lo",
            **variables,
        }
        self.nodes, self._started = [], []
        port = self.address.partition(":")[2]
        options = [
            "--head",
            f"--port={port}",
            f"--dashboard-port={dashboard}",
            f"--temp-dir={folder}",
        ]
        if node_types is None:
            self._start(*options)
            return
        config = folder / "autoscaler.json"
        config.write_text(json.dumps(autoscaler_config(self.address, node_types, folder)))
        self._start(*options, "--num-cpus=0", f"--autoscaling-config={config}", **AUTOSCALED_HEAD)

    def run(self, *command, cwd=REPOSITORY, **variables):
        """Start a command that `stop` will end. Its output goes to `process.log`."""
        log = self.folder / f"{len(self._started)}.log"
        with log.open("wb") as file:
            process = subprocess.Popen(
                [str(word) for word in command],
                env=self.environment | variables,
                cwd=cwd,
                stdout=file,
                stderr=subprocess.STDOUT,
            )
        process.log = log
        self._started.append(process)
        return process

    def _start(self, *options, **variables):
        node = self.run(
            BIN / "ray", "start", "--block", "--num-cpus=1", "--num-gpus=0",
            f"--node-ip-address={OTHER if self.nodes else HEAD}", "--object-store-memory=500000000",
            f"--dashboard-agent-listen-port={free_port()}", "--min-worker-port=0",
            "--max-worker-port=0", *options, PYTHONUNBUFFERED="1", **variables,
        )  # fmt: skip
        wait_until(
            lambda: "runtime started" in node.log.read_text() or node.poll() is not None, "Ray"
        )
        assert node.poll() is None, node.log.read_text()
        self.nodes.append(node)

    def add_node(self, *options, **variables):
        # In a shared folder, one node would unpack a job's files over those that another is using.
        self._start(
            f"--address={self.address}",
            f"--temp-dir={self.folder}/{len(self._started)}",
            *options,
            **variables,
        )

    def remove_node(self):
        kill_tree(self.nodes.pop())

    def workers(self):
        return [
            worker for node in self.nodes for worker in descendants(node, "ray::RayTrainWorker")
        ]

    def stop(self):
        for process in reversed(self._started):
            kill_tree(process)
        shutil.rmtree(self.folder, ignore_errors=True)

    def submit(self, *command):
        return self.run(
            BIN / "ray", "job", "submit", "--address", self.dashboard, "--working-dir", ".", "--",
            "python", *command,
        )  # fmt: skip


def finish(process, status=0):
    """The log of a process from `Nodes.run`, once it has ended with `status`."""
    assert process.wait(600) == status, process.log.read_text()
    return process.log.read_text()


def wait_for(process, condition, what):
    deadline = time.monotonic() + 600
    while not condition():
        is_hopeful = process.poll() is None and time.monotonic() < deadline
        assert is_hopeful, f"waited in vain for {what}\n{process.log.read_text()}"
        time.sleep(0.25)
