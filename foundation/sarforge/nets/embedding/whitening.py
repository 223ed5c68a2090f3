"""Evening out an embedding's directions, so that cosines do not hang on the strongest few."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sarforge.core.distributed import all_mean
from sarforge.core.precision import without_autocast

_MOMENTUM = 0.02
_NEWTON_SCHULZ_STEPS = 16


class Whitening(nn.Module):
    """In training it only watches the features. In eval mode it gives (C + εI)^(−1/2) (f − μ).

    C is their covariance over its Frobenius norm, so ε is relative to the strongest direction.
    With `of_differences` it is the covariance of the gaps between two views of a sample, so that
    whatever changes from view to view counts least.
    """

    mean: Tensor
    covariance: Tensor

    def __init__(self, width: int, epsilon: float, of_differences: bool = False) -> None:
        super().__init__()
        self.epsilon, self.of_differences = epsilon, of_differences
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("covariance", torch.zeros(width, width))
        self._last: tuple[Tensor, Tensor] | None = None

    def forward(self, features: Tensor) -> Tensor:
        if not self.training:
            return (features - self.mean) @ self._matrix()
        values = features.detach().float()
        self.mean.lerp_(all_mean(values.mean(0)), _MOMENTUM)
        if not self.of_differences:
            self._watch(values)
        return features

    def watch_pair(self, first: Tensor, second: Tensor) -> None:
        if self.of_differences:
            self._watch(first.detach().float() - second.float())

    def _watch(self, values: Tensor) -> None:
        centred = values - all_mean(values.mean(0))
        self.covariance.lerp_(all_mean(centred.T @ centred / len(values)).float(), _MOMENTUM)

    def _matrix(self) -> Tensor:
        """Kept until the covariance changes, since it costs more than a batch of features."""
        if torch.compiler.is_compiling():
            return self._inverse_root()
        now, last = self.covariance, self._last
        kind = now.device, now.dtype
        if last is None or (last[0].device, last[0].dtype) != kind or not last[0].equal(now):
            with torch.inference_mode(False), without_autocast(now.device):
                last = self._last = now.clone(), self._inverse_root()
        return last[1]

    def _inverse_root(self) -> Tensor:
        """By products alone, since ONNX has no eigendecomposition."""
        identity = torch.eye(len(self.mean), device=self.mean.device)
        norm = self.covariance.square().sum().sqrt().clamp_min(1e-20)
        root = (self.covariance / norm + self.epsilon * identity) / (1 + self.epsilon)
        inverse = identity
        for _ in range(_NEWTON_SCHULZ_STEPS):
            step = 1.5 * identity - 0.5 * inverse @ root
            root, inverse = root @ step, step @ inverse
        return inverse


@torch.no_grad()
def update_together(
    whitenings: Sequence[Whitening], first: Sequence[Tensor], second: Sequence[Tensor]
) -> None:
    """Show each whitening its features of two views, with one exchange between workers in all."""
    buffers, moments = [], []
    for whitening, one, other in zip(whitenings, first, second, strict=True):
        gaps = one.float() - (other.float() if whitening.of_differences else whitening.mean)
        buffers += [whitening.mean, whitening.covariance]
        moments += [one.float().mean(0), (gaps.T @ gaps / len(gaps)).flatten()]
    means = all_mean(torch.cat(moments)).split([buffer.numel() for buffer in buffers])
    for buffer, mean in zip(buffers, means, strict=True):
        buffer.lerp_(mean.view_as(buffer), _MOMENTUM)
