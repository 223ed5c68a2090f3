"""One worker's copy of a method and its optimiser. Devices, precision and parallelism live here."""

import inspect
import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from sarforge.core.distributed import batch_shares, worker_weight, world_size
from sarforge.core.precision import uses_bfloat16
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError
from sarforge.methods.base import Losses, Method
from sarforge.nets.layers.batch_norm import use_global_batch_norm
from sarforge_platform.recipe import ClusterConfig, Recipe
from sarforge_platform.stream.plan import worker_slots
from sarforge_platform.train.blocks import checkpoint_activations, find_blocks
from sarforge_platform.train.optimiser import build_optimiser, learning_rate, weight_decay

_WEIGHTS, _OPTIMISER = "weights/", "optimiser/"
_MAX_GRAPHS = 64
logger = logging.getLogger(__name__)


class _Objective(nn.Module):
    """Returns plain tensors: DDP and FSDP follow a forward pass's outputs to find what it used."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def forward(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        losses: Losses = self.method(batch)
        total = losses.total()
        logged = {
            "loss": total,
            **{f"loss/{n}": t for n, t in losses.terms.items()},
            **losses.diagnostics,
        }
        return total, {name: value.detach().float() for name, value in logged.items()}


def whole(tensor: Tensor) -> Tensor:
    """An FSDP shard gathered from all workers; any other tensor as it is."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def check_parallelism(method: Method, cluster: ClusterConfig) -> None:
    """Refuse the options that a method cannot have, and warn of what workers cannot share."""
    for key in ("fsdp", "activation_checkpointing"):
        if getattr(cluster, key) and not find_blocks(method):
            raise ConfigError(
                f"cluster.{key} needs a network made of blocks, such as a ViT. Unset it."
            )
    local = [n for n in use_global_batch_norm(method) if method.get_submodule(n).training]
    if local and cluster.workers > 1:
        logger.warning(
            "%s is a batch norm of an unknown kind, as are %d more. Each worker normalises by its "
            "own samples, and the model gets the first worker's statistics. Use torch's BatchNorm.",
            *(local[0], len(local) - 1),
        )


def _start_training(method: Method) -> None:
    """`method.train()`, except for its frozen parts that it has itself put in eval mode."""
    frozen = [
        part
        for part in method.modules()
        if not part.training and {p.requires_grad for p in part.parameters()} == {False}
    ]
    method.train()
    for part in frozen:
        part.eval()


class Replica:
    """Takes over `method`. `state` is what `state()` gave, under any worker count or sharding."""

    def __init__(
        self,
        method: Method,
        recipe: Recipe,
        steps: int,
        device: torch.device,
        state: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.method, self.recipe, self.steps, self.device = method, recipe, steps, device
        if state is not None:
            method.load_state_dict(_under(_WEIGHTS, state))
        _start_training(method)
        if world_size() > 1:
            use_global_batch_norm(method)
        self._objective = self._distribute(_Objective(method))
        self._bf16 = uses_bfloat16(recipe.cluster.precision, device)
        self.optimiser = build_optimiser(method, recipe.optimiser.muon_rate, self._bf16)
        if state is not None:
            self._load_optimiser(_under(_OPTIMISER, state))
        batch, workers, passes = recipe.train.batch, world_size(), recipe.train.accumulate
        self._shares = [len(worker_slots(batch, i, workers, passes)) for i in range(workers)]

    def _distribute(self, objective: _Objective) -> nn.Module:
        cluster, blocks = self.recipe.cluster, find_blocks(self.method)
        if cluster.compile:
            # Each view size, branch and mode is a graph of the one function that all blocks share.
            torch.compiler.config.recompile_limit = _MAX_GRAPHS
        for module in blocks or [objective]:
            if cluster.activation_checkpointing:
                checkpoint_activations(module, cluster.compile)
            elif cluster.compile:
                module.compile()
        if cluster.fsdp and dist.is_initialized():
            from torch.distributed.device_mesh import init_device_mesh
            from torch.distributed.fsdp import fully_shard

            mesh = init_device_mesh(self.device.type, (dist.get_world_size(),))
            # FSDP moves each unit to the device as it shards it, so no GPU holds the whole model.
            for module in (*blocks, objective):
                fully_shard(module, mesh=mesh, reshard_after_forward=True)
            return objective
        objective.to(self.device)
        if world_size() == 1:
            return objective
        options: dict[str, Any] = {"find_unused_parameters": self.method.has_idle_parameters}
        # Buffers are equal on all workers. Newer releases of torch have renamed this option.
        is_renamed = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
        options["forward_sync_buffers" if is_renamed else "broadcast_buffers"] = False
        return DistributedDataParallel(objective, **options)

    def _load_optimiser(self, saved: Mapping[str, Tensor]) -> None:
        parameters: dict[str, Any] = dict(self.method.named_parameters())
        for key, value in saved.items():
            field, _, name = key.partition("/")
            parameter = parameters[name]
            value = value.to(self.device, copy=True)
            if field != "step" and hasattr(parameter, "placements"):
                from torch.distributed.tensor import distribute_tensor

                value = distribute_tensor(value, parameter.device_mesh, parameter.placements)
            elif field != "step":  # the fused kernel needs the parameter's own memory layout
                value = torch.empty_like(parameter).copy_(value)
            self.optimiser.state[parameter][field] = value

    def state(self, keep: bool = True) -> dict[str, Tensor]:
        """All that a resumed run needs, unsharded and on the CPU. Every worker must call it.

        Without `keep`, this worker only helps to gather FSDP's shards, and gets nothing.
        """
        state = {_WEIGHTS + name: value for name, value in self.method.state_dict().items()}
        for name, parameter in self.method.named_parameters():
            for field, value in self.optimiser.state.get(parameter, {}).items():
                state[f"{_OPTIMISER}{field}/{name}"] = value
        gathered = ((name, whole(value)) for name, value in state.items())
        return {name: _copied(value) for name, value in gathered if keep}

    def frozen_weights(self) -> dict[str, Tensor]:
        """Every worker must call it."""
        return {name: _copied(value) for name, value in self.method.frozen().state_dict().items()}

    def _syncing(self, is_last_pass: bool) -> AbstractContextManager[Any]:
        if isinstance(self._objective, DistributedDataParallel) and not is_last_pass:
            return self._objective.no_sync()
        return nullcontext()

    def backward(self, batch: Batch) -> dict[str, Tensor]:
        """Leave the global batch's gradients in the parameters. Returns this worker's scalars."""
        self.optimiser.zero_grad()
        batch, passes = batch.to(self.device), self.recipe.train.accumulate
        scalars: dict[str, Tensor] = {}
        for index in range(passes):
            with self._syncing(index == passes - 1), batch_shares(self._shares):
                weight = worker_weight() / passes
                with torch.autocast(self.device.type, torch.bfloat16, enabled=self._bf16):
                    # Strided, so that a pass holds the same samples under any worker count.
                    loss, logged = self._objective(batch[index::passes])
                if loss.requires_grad:
                    (loss * weight).backward()
            if weight != 1 or scalars:
                logged = {n: scalars.get(n, 0) + value * weight for n, value in logged.items()}
            scalars = logged
        return scalars

    def train_step(self, batch: Batch, step: int) -> dict[str, Tensor]:
        """Scalars stay on the device, so that a GPU is not made to wait at every step."""
        config = self.recipe.optimiser
        rate = learning_rate(config, self.recipe.train.batch, step, self.steps)
        for group in self.optimiser.param_groups:
            group["lr"] = rate * group["rate_factor"]
            group["weight_decay"] = weight_decay(config, step, self.steps) * group["decays"]
        self.method.wants_diagnostics = self.recipe.is_logged(step + 1, self.steps)
        scalars = self.backward(batch)
        trained = [p for p in self.method.parameters() if p.grad is not None]
        norm = nn.utils.clip_grad_norm_(trained, config.clip or float("inf"))
        self.optimiser.step()
        self.method.after_step((step + 1) / self.steps)
        return scalars | {"gradient_norm": whole(norm).to(self.device)}


def _under(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): value for k, value in state.items() if k.startswith(prefix)}


def _copied(tensor: Tensor) -> Tensor:
    return whole(tensor).detach().to("cpu", copy=True).contiguous()
