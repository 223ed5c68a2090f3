"""Muon (Jordan et al., 2024): momentum, made orthogonal, for a network's hidden matrices.

Its steps are scaled to the size of AdamW's (Liu et al., arXiv 2502.16982). torch's own Muon takes
no convolution kernel.
"""

from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _ADAMW_RMS = 0.9, 0.2
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_FEWEST_INPUTS = 65


def suits_muon(parameter: Tensor) -> bool:
    """True for matrices and kernels, except those with few inputs, such as a first layer."""
    return parameter.ndim > 1 and parameter.numel() >= _FEWEST_INPUTS * len(parameter)


def orthogonalised(matrix: Tensor, iterations: int = 5) -> Tensor:
    """With the same singular vectors, and with its larger singular values all near 1."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T, iterations).T
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(iterations):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=linear)
    return matrix


class MuonAdamW(torch.optim.AdamW):
    """Muon for the groups whose "muon" is True, and AdamW for the others."""

    def __init__(
        self, groups: list[dict[str, Any]], bfloat16: bool = False, iterations: int = 5
    ) -> None:
        super().__init__(groups, fused=True)
        self._iterations = iterations
        self._dtype = torch.bfloat16 if bfloat16 else torch.float32

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"] if group.get("muon") else ():
                if parameter.grad is not None:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(self._direction(parameter), alpha=group["lr"])
                    parameter.grad = None  # which makes AdamW pass over it
        super().step()

    def _direction(self, parameter: Any) -> Tensor:
        state = self.state[parameter]
        if not state:
            state["momentum_buffer"] = torch.zeros_like(parameter)
        momentum = state["momentum_buffer"].lerp_(parameter.grad, 1 - _MOMENTUM)
        ahead, is_sharded = (
            parameter.grad.lerp(momentum, _MOMENTUM),
            hasattr(momentum, "placements"),
        )
        matrix = (ahead.full_tensor() if is_sharded else ahead).flatten(1).to(self._dtype)
        direction = orthogonalised(matrix, self._iterations).float() * (
            _ADAMW_RMS * max(matrix.shape) ** 0.5
        )
        direction = direction.reshape(parameter.shape)
        if not is_sharded:
            return direction
        from torch.distributed.tensor import distribute_tensor

        mesh, placements = parameter.device_mesh, parameter.placements
        return distribute_tensor(direction, mesh, placements, src_data_rank=None)
