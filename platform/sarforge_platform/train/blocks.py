"""The large repeated parts of a method: the units of FSDP, checkpointing and compilation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.checkpoint import checkpoint

from sarforge.methods.base import Method

_CONTAINERS = (nn.Sequential, nn.ModuleList)


def _is_timm_model(module: nn.Module) -> bool:
    return type(module).__module__.startswith("timm.") and hasattr(module, "forward_features")


def _stacked(container: nn.Module) -> Iterator[nn.Module]:
    """The members of nested containers that have several layers with weights."""
    for member in container.children():
        if isinstance(member, _CONTAINERS):
            yield from _stacked(member)
        elif sum(bool([*layer.parameters(recurse=False)]) for layer in member.modules()) > 1:
            yield member


def find_blocks(method: Method) -> list[nn.Module]:
    """Those that the method lists, and those of any timm model in it, be it stem or teacher."""
    blocks = list(method.blocks())
    covered = {module for block in blocks for module in block.modules()}
    for model in filter(_is_timm_model, method.modules()):
        for stack in (child for child in model.children() if isinstance(child, _CONTAINERS)):
            for block in _stacked(stack):
                if covered.isdisjoint(block.modules()):
                    covered.update(block.modules())
                    blocks.append(block)
    return blocks


@contextmanager
def _spare_statistics(norms: list[_BatchNorm]) -> Iterator[None]:
    """A pass that is computed again must not count again in the running statistics."""
    kept = [(norm, *buffer) for norm in norms for buffer in norm.named_buffers(recurse=False)]
    for norm, name, buffer in kept:
        setattr(norm, name, buffer.clone())
    try:
        yield
    finally:
        for norm, name, buffer in kept:
            setattr(norm, name, buffer)


def checkpoint_activations(block: nn.Module, compiled: bool) -> None:
    """Have `block` keep only its input, and compute the rest again for the backward pass."""
    norms = [module for module in block.modules() if isinstance(module, _BatchNorm)]
    forward: Callable[..., Any] = torch.compile(block.forward) if compiled else block.forward
    block.forward = partial(
        checkpoint,
        forward,
        use_reentrant=False,
        context_fn=lambda: (nullcontext(), _spare_statistics(norms)),
    )
