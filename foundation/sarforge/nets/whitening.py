"""Evening out an embedding's directions, so that cosines do not hang on the strongest few."""

import torch
from torch import Tensor, nn

from sarforge.distributed import all_mean

_MOMENTUM = 0.02
_NEWTON_SCHULZ_STEPS = 16


class Whitening(nn.Module):
    """In training it only watches the features. In eval mode it gives (C + εI)^(−1/2) (f − μ).

    C is their covariance over its Frobenius norm, so ε is relative to the strongest direction.
    """

    mean: Tensor
    covariance: Tensor

    def __init__(self, width: int, epsilon: float) -> None:
        super().__init__()
        self.epsilon = epsilon
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("covariance", torch.zeros(width, width))

    def forward(self, features: Tensor) -> Tensor:
        if not self.training:
            return (features - self.mean) @ self._inverse_root()
        values = features.detach().float()
        mean = all_mean(values.mean(0))
        centred = values - mean
        self.mean.lerp_(mean, _MOMENTUM)
        self.covariance.lerp_(all_mean(centred.T @ centred / len(values)).float(), _MOMENTUM)
        return features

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
