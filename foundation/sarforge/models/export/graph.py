"""A network and its preprocessing as one module, in operations that ONNX has."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from sarforge.inference.predictors import reads_phase
from sarforge.nets.base import Network
from sarforge.signal.scaling import level_of

EMBEDDING, FEATURES = "embedding", "features"


def _rotated(real: Tensor, imaginary: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cosine, sine = angle.cos(), angle.sin()
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


def centred(real: Tensor, imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """`signal.spectrum`'s centring of both axes, on (batch, channels, rows, cols) parts."""
    rows, cols = real.shape[2:]
    for step, positions in ((cols, torch.arange(rows)[:, None]), (1, torch.arange(cols))):
        amplitude = torch.sqrt(real**2 + imaginary**2).clamp_min(1e-18)
        x, y = ((part / amplitude).flatten(1) for part in (real, imaginary))
        # In float64, since an error in the frequency grows along the axis.
        dot = (x[:, :-step] * x[:, step:] + y[:, :-step] * y[:, step:]).double().sum(1).float()
        cross = (x[:, :-step] * y[:, step:] - y[:, :-step] * x[:, step:]).double().sum(1).float()
        # ONNX's atan2 divides, and an empty tile has nothing to divide by.
        frequency = torch.atan2(cross, torch.where(dot == 0, 1e-9, dot))
        real, imaginary = _rotated(real, imaginary, -frequency[:, None, None, None] * positions)
    return real, imaginary


class Graph(nn.Module):
    """Takes (batch, channels, rows, cols) amplitude; if phase is read, I and Q on a fifth axis."""

    def __init__(
        self, network: Network, shape: Sequence[int], outputs: Sequence[str], level: float | None
    ) -> None:
        super().__init__()
        self.network, self.wanted, self.level = network, outputs, level
        self.channels, self.rows, self.cols = shape
        self.is_complex = reads_phase(network)

    @property
    def output_names(self) -> list[str]:
        maps = [f"{FEATURES}_{stride}" for stride in self.network.strides]
        return [n for name in self.wanted for n in (maps if name == FEATURES else [name])]

    def _fitted(self, plane: Tensor) -> Tensor:
        """`inference.predictors.network_input`, for a batch."""
        for axis, side in ((2, self.rows), (3, self.cols)):
            if extra := -side % self.network.multiple:
                mirror = np.pad(np.arange(side), (0, extra), mode="symmetric")
                plane = plane.index_select(axis, torch.tensor(mirror.tolist()))
        if (channels := self.network.config.channels) == 1:
            return plane.flatten(0, 1)[:, None]
        return plane.index_select(1, torch.arange(channels) % self.channels)

    def _prepared(self, pixels: Tensor) -> tuple[Tensor, Tensor | float]:
        parts = pixels.unbind(4) if self.is_complex else (pixels,)
        amplitude = torch.sqrt(parts[0] ** 2 + parts[1] ** 2) if self.is_complex else pixels.abs()
        valid = amplitude.isfinite().float().amin(1, keepdim=True) > 0
        level = self.level or level_of(torch.where(valid, amplitude, 0).double()).float()
        parts = tuple(torch.where(valid, part, 0) / level for part in parts)
        if self.is_complex:
            real, imaginary = map(self._fitted, centred(*parts))
            return torch.complex(real, imaginary), level
        return self._fitted(parts[0].abs()), level

    def _per_image(self, values: Tensor) -> Tensor:
        """(batch, polarisations that went through on their own, ...)."""
        apart = self.channels if self.network.config.channels == 1 else 1
        return values.unflatten(0, (-1, apart))

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        prepared, level = self._prepared(pixels)
        results = {}
        if EMBEDDING in self.wanted:
            seen = (
                prepared[..., : self.rows, : self.cols] if self.network.embedded_side else prepared
            )
            results[EMBEDDING] = self._per_image(self.network.embed(seen)).mean(1)
        if FEATURES in self.wanted:
            pyramid = self.network.pyramid(prepared)
            for stride, cells in zip(self.network.strides, pyramid, strict=True):
                cells = cells[..., : -(-self.rows // stride), : -(-self.cols // stride)]
                results[f"{FEATURES}_{stride}"] = self._per_image(cells).mean(1)
        if set(self.wanted) & set(self.network.outputs):
            for name, values in self.network.predict(prepared).items():
                values = self._per_image(values[..., : self.rows, : self.cols])
                is_intensity = name == "reflectivity"
                results[name] = values.flatten(1, 2) * level**2 if is_intensity else values.mean(1)
        return tuple(results[name] for name in self.output_names)
