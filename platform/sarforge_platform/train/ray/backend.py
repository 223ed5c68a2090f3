"""Ray Train's torch backend, arranged so that only the workers import torch.

Ray's own makes the supervisor and the controller import it too, one after the other. Its rendezvous
also listens on every network interface, where on one machine a file does as well.
"""

import gc
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray._common.network_utils import build_address
from ray.exceptions import GetTimeoutError
from ray.train._internal.utils import get_address_and_port
from ray.train.backend import Backend, BackendConfig
from ray.train.v2._internal.util import TrainingFramework

_LEAVE_TIMEOUT_S = 30


def is_on_loopback() -> bool:
    return [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Spares a new worker from searching its libraries for garbage, again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _join(backend: str, rank: int, workers: int, meeting: str, timeout_s: int) -> None:
    with lasting_imports():
        from ray.train.torch import config

    config._set_torch_distributed_env_vars()
    config._setup_torch_process_group(backend, rank, workers, meeting, timeout_s)


def _leave(has_peers: bool) -> None:
    from ray.train.torch import config

    config._shutdown_torch(destroy_process_group=has_peers)


def _meeting(worker_group: Any) -> str:
    if not is_on_loopback():
        return f"tcp://{build_address(*worker_group.execute_single(0, get_address_and_port))}"
    handle, path = tempfile.mkstemp(prefix="sarforge-group-")  # torch deletes it after use
    os.close(handle)
    return Path(path).as_uri()


class _ProcessGroup(Backend):
    share_cuda_visible_devices = True

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        backend = "nccl" if worker_group.get_resources_per_worker().get("GPU") else "gloo"
        workers, meeting = len(worker_group), _meeting(worker_group)
        joined = [
            worker_group.execute_single_async(
                rank, _join, backend, rank, workers, meeting, backend_config.timeout_s
            )
            for rank in range(workers)
        ]
        ray.get(joined)

    def on_shutdown(self, worker_group: Any, backend_config: Any) -> None:
        left = worker_group.execute_async(_leave, len(worker_group) > 1)
        with suppress(GetTimeoutError):  # they are killed next
            ray.get(left, timeout=_LEAVE_TIMEOUT_S)


@dataclass
class ProcessGroupConfig(BackendConfig):
    timeout_s: int

    @property
    def backend_cls(self) -> type[Backend]:
        return _ProcessGroup

    @property
    def framework(self) -> TrainingFramework:
        return TrainingFramework.TORCH
