"""A process group for a cluster on loopback.

torch's usual rendezvous listens on every network interface. On one machine a file does as well.
"""

import os
import tempfile
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import ray
import torch.distributed as dist
from ray.train.torch import TorchConfig
from ray.train.torch.config import _TorchBackend


def _join_group(backend: str, meeting: str, rank: int, workers: int, timeout_s: int) -> None:
    dist.init_process_group(backend, meeting, timedelta(seconds=timeout_s), workers, rank)


class _FileBackend(_TorchBackend):
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        backend = "nccl" if worker_group.get_resources_per_worker().get("GPU") else "gloo"
        handle, path = tempfile.mkstemp(prefix="sarforge-group-")  # torch deletes it after use
        os.close(handle)
        workers, meeting = len(worker_group), Path(path).as_uri()
        joined = [
            worker_group.execute_single_async(
                rank, _join_group, backend, meeting, rank, workers, backend_config.timeout_s
            )
            for rank in range(workers)
        ]
        ray.get(joined)


@dataclass
class _FileConfig(TorchConfig):
    @property
    def backend_cls(self) -> type[_TorchBackend]:
        return _FileBackend


def torch_config(timeout_s: int) -> TorchConfig:
    is_on_loopback = [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    return (_FileConfig if is_on_loopback else TorchConfig)(timeout_s=timeout_s)
