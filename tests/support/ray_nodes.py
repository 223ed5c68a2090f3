"""A Ray cluster of separate nodes on loopback, started as an operator would start one."""

import os
import secrets
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from support.s3_proxy import wait_until

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[2]
# Loopback addresses. Ray would swap 127.0.0.1 for the address of a real network interface.
HEAD, OTHER = "127.0.0.2", "127.0.0.3"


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
    """A head and any number of other nodes, each with one CPU."""

    def __init__(self, folder, **variables):
        self.folder, self.address = folder, f"{HEAD}:{free_port()}"
        dashboard = free_port()
        self.dashboard = f"http://127.0.0.1:{dashboard}"
        # With this file in its home, Ray's dashboard asks no cloud metadata address.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = os.environ | {
            "HOME": str(folder),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": self.dashboard,
            "RAY_TRAIN_PREEMPTION_POLL_INTERVAL_S": "0.5",
            "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
            "RAY_health_check_period_ms": "1000",
            "GLOO_SOCKET_IFNAME": "lo",
            **variables,
        }
        self.nodes, self._started = [], []
        port = self.address.partition(":")[2]
        self._start(
            "--head", f"--port={port}", f"--dashboard-port={dashboard}", f"--temp-dir={folder}"
        )

    def run(self, *command, **variables):
        """Start a command that `stop` will end. Its output goes to `process.log`."""
        log = self.folder / f"{len(self._started)}.log"
        with log.open("wb") as file:
            process = subprocess.Popen(
                [str(word) for word in command],
                env=self.environment | variables,
                cwd=REPOSITORY,
                stdout=file,
                stderr=subprocess.STDOUT,
            )
        process.log = log
        self._started.append(process)
        return process

    def _start(self, *options):
        node = self.run(
            BIN / "ray", "start", "--block", "--num-cpus=1", "--num-gpus=0",
            f"--node-ip-address={OTHER if self.nodes else HEAD}", "--object-store-memory=500000000",
            f"--dashboard-agent-listen-port={free_port()}", "--min-worker-port=0",
            "--max-worker-port=0", *options, PYTHONUNBUFFERED="1",
        )  # fmt: skip
        wait_until(
            lambda: "runtime started" in node.log.read_text() or node.poll() is not None, "Ray"
        )
        assert node.poll() is None, node.log.read_text()
        self.nodes.append(node)

    def add_node(self):
        # In a shared folder, one node would unpack a job's files over those that another is using.
        self._start(f"--address={self.address}", f"--temp-dir={self.folder}/{len(self._started)}")

    def remove_node(self):
        kill_tree(self.nodes.pop())

    def workers(self):
        return [
            worker for node in self.nodes for worker in descendants(node, "ray::RayTrainWorker")
        ]

    def stop(self):
        for process in reversed(self._started):
            kill_tree(process)
