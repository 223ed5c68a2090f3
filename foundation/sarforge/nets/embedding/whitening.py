"""Evening out an embedding's directions, so that cosines do not hang on the strongest few."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sarforge.core.distributed import all_mean
from sarforge.core.precision import without_autocast

_MOMENTUM = 0.02


class Whitening(nn.Module):
    """In training it only follows the features. In eval mode it gives (C + εI)^(−1/2) (f − μ).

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
            self._update_covariance(values)
        return features

    def update_pair(self, first: Tensor, second: Tensor) -> None:
        if self.of_differences:
            self._update_covariance(first.detach().float() - second.float())

    watch_pair = update_pair

    def _update_covariance(self, values: Tensor) -> None:
        centred = values - all_mean(values.mean(0))
        self.covariance.lerp_(all_mean(centred.T @ centred / len(values)).float(), _MOMENTUM)

    def _matrix(self) -> Tensor:
        """Kept until the covariance changes, since it costs more than a batch of features.

        ONNX has no eigendecomposition, so an export takes the matrix of the call before it.
        """
        now, last = self.covariance, self._last
        if torch.compiler.is_compiling():
            return last[1] if last and torch.compiler.is_exporting() else self._inverse_root()
        kind = now.device, now.dtype
        if last is None or (last[0].device, last[0].dtype) != kind or not last[0].equal(now):
            with torch.inference_mode(False), without_autocast(now.device):
                last = self._last = now.clone(), self._inverse_root()
        return last[1]

    def _inverse_root(self) -> Tensor:
        variances, axes = torch.linalg.eigh(self.covariance.cpu().double())
        relative = variances.clamp_min(0) / variances.norm().clamp_min(1e-20)
        gains = ((relative + self.epsilon) / (1 + self.epsilon)).rsqrt()
        return (axes * gains @ axes.T).to(self.covariance)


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
