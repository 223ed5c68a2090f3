"""The short training loop behind every probe that learns."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from sarforge.core.progress import progress
from sarforge.errors import TrainingError

_WARM_UP_SHARE = 0.1


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Repeatable, with gradients on, and without a trace in the random state of a training run."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        yield


def fit(
    rates: Mapping[nn.Module, float], loss: Callable[[], Tensor], steps: int, title: str = ""
) -> None:
    """AdamW with warm-up and cosine decay from each part's peak rate. A title shows progress."""
    groups = [{"params": list(part.parameters()), "lr": rate} for part, rate in rates.items()]
    optimiser = torch.optim.AdamW(groups, weight_decay=0.01, fused=True)
    with progress(title, steps) if title else nullcontext(None) as update:
        for step in range(steps):
            share = min(1, (step + 1) / (_WARM_UP_SHARE * steps))
            share *= (1 + math.cos(math.pi * step / steps)) / 2
            for group, rate in zip(optimiser.param_groups, rates.values(), strict=True):
                group["lr"] = share * rate
            optimiser.zero_grad()
            value = loss()
            if not value.isfinite():
                raise TrainingError(f"A probe's loss is {value.item()}. Lower its learning rate.")
            value.backward()
            optimiser.step()
            if update:
                update(step + 1)
