"""AdamW or Muon, and the schedules of their learning rate and weight decay."""

import math
from typing import Any

import torch
from torch import nn

from sarforge.core.muon import MuonAdamW, suits_muon
from sarforge.methods.base import Method
from sarforge_platform.recipe import OptimiserConfig

_MAX_SQRT_FACTOR = 8.0
_MUON_ITERATIONS = 4


def build_optimiser(
    method: nn.Module, muon_rate: float | None = None, bfloat16: bool = False
) -> torch.optim.AdamW:
    """Each group has its `rate_factor`, and says whether it `decays`. The first does.

    With `muon_rate`, Muon takes the hidden matrices, and may compute in `bfloat16`.
    """
    factors = method.rate_factors() if isinstance(method, Method) else {}
    members: dict[tuple[float, bool, bool], list[nn.Parameter]]
    members = {(1, True, False): [], (1, False, False): []}
    for name, parameter in method.named_parameters():
        if parameter.requires_grad:
            factor = next((f for start, f in factors.items() if name.startswith(start)), 1)
            muon = muon_rate is not None and suits_muon(parameter)
            factor *= (muon_rate or 1) if muon else 1
            members.setdefault((factor, parameter.ndim > 1, muon), []).append(parameter)
    groups: list[dict[str, Any]] = [
        {"params": own, "rate_factor": factor, "decays": decays, "weight_decay": 0.0, "muon": muon}
        for (factor, decays, muon), own in members.items()
    ]
    if muon_rate:
        return MuonAdamW(groups, bfloat16, _MUON_ITERATIONS)
    return torch.optim.AdamW(groups, fused=True)


def _cosine(first: float, last: float, share: float) -> float:
    return last + (first - last) * (1 + math.cos(math.pi * share)) / 2


def peak_learning_rate(config: OptimiserConfig, batch: int) -> float:
    """The rate at the end of the warm-up, scaled to the global batch."""
    reference = config.reference_batch or batch
    if config.scaling == "sqrt" and batch > reference:
        return config.learning_rate * min(math.sqrt(batch / reference), _MAX_SQRT_FACTOR)
    return config.learning_rate * batch / reference


def learning_rate(config: OptimiserConfig, batch: int, step: int, steps: int) -> float:
    """For `step`, counted from 0."""
    peak = peak_learning_rate(config, batch)
    warmup = math.ceil(config.warmup * steps)
    if step < warmup:
        return peak * (step + 1) / warmup
    if config.schedule == "steps":
        return peak * 0.1 ** sum(step >= drop * steps for drop in config.drops)
    return _cosine(peak, config.final_learning_rate, (step - warmup) / (steps - warmup))


def weight_decay(config: OptimiserConfig, step: int, steps: int) -> float:
    """At `step`. It follows a cosine, if it has a final value."""
    if config.final_weight_decay is None:
        return config.weight_decay
    return _cosine(config.weight_decay, config.final_weight_decay, step / steps)
