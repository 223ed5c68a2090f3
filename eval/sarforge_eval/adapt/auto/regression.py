"""Penalised regression on weighted rows: logistic for classes, least squares for heights."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

_ITERATIONS, _HIDDEN_ITERATIONS = 30, 60
_CURVATURE = 0.05
"""About that of the loss near its minimum, for an input of unit variance."""
_SECOND_PENALTY, _BIAS_PENALTY = 1e-3, 1e-6


@dataclass(frozen=True, eq=False)
class Layers:
    """The weights of a `PixelHead`."""

    weight: Tensor
    """(outputs + hidden, inputs)."""
    bias: Tensor
    second: Tensor
    """(outputs, hidden)."""

    def __call__(self, inputs: Tensor) -> Tensor:
        """(outputs, rows) of (rows, inputs)."""
        values = torch.addmm(self.bias[:, None], self.weight, inputs.T)
        linear, hidden = values.split(list(self.second.shape))
        return torch.addmm(linear, self.second, hidden.relu()) if len(hidden) else linear


@torch.enable_grad()
def fit_layers(
    inputs: Tensor, targets: Tensor, weights: Tensor, penalties: Tensor, outputs: int, hidden: int
) -> Layers:
    """Minimise the weighted mean loss plus ½ Σ penalty · weight², with a penalty for each input.

    `inputs` are (rows, inputs) and about centred. The search runs in whitened coordinates, where
    it takes few steps however alike the inputs are.
    """
    weights = weights / weights.sum()
    curvature = _CURVATURE * (inputs.T * weights) @ inputs + penalties.diag()
    scales, axes = torch.linalg.eigh(curvature.double())
    inputs = inputs.T.contiguous().T  # products with a few rows of weights run five times as fast
    whitening = (axes * scales.clamp_min(1e-8).rsqrt() @ axes.T).float()

    rng, count = torch.Generator().manual_seed(0), inputs.shape[1]
    start = torch.randn(hidden, count, generator=rng) * (_CURVATURE / count) ** 0.5
    free = [
        torch.cat([torch.zeros(outputs, count), start]),
        torch.zeros(outputs + hidden),
        0.1 * torch.randn(outputs, hidden, generator=rng),
    ]
    optimiser = torch.optim.LBFGS(
        [values.requires_grad_() for values in free],
        max_iter=_HIDDEN_ITERATIONS if hidden else _ITERATIONS,
        tolerance_change=1e-5,
        history_size=8,
        line_search_fn="strong_wolfe",
    )

    def layers() -> Layers:
        return Layers(free[0] @ whitening, free[1] / _CURVATURE**0.5, free[2])

    def closure() -> Tensor:
        optimiser.zero_grad()
        found = (fitted := layers())(inputs)
        if targets.is_floating_point():
            errors = (found[0] - targets).square() / 8  # as curved as the logistic loss
        else:
            errors = F.cross_entropy(found[None], targets[None], reduction="none")[0]
        penalty = (penalties * fitted.weight.square()).sum()
        penalty += _SECOND_PENALTY * fitted.second.square().sum()
        loss = weights @ errors + (penalty + _BIAS_PENALTY * fitted.bias.square().sum()) / 2
        loss.backward()
        return loss

    optimiser.step(closure)
    for values in free:
        values.requires_grad_(False)
    return layers()
