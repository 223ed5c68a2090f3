"""A network and its preprocessing as one module, in operations that ONNX has."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sarforge.data.levels import LevelRequest
from sarforge.inference.features import aligned_maps, as_batch, reflect_padded
from sarforge.models.frozen import FrozenModel
from sarforge.models.input_layer import InputLayer

EMBEDDING, FEATURES = "embedding", "features"


class Graph(nn.Module):
    """Takes (batch, channels, rows, cols) amplitude; if phase is read, I and Q on a fifth axis."""

    def __init__(
        self, model: FrozenModel, shape: Sequence[int], outputs: Sequence[str], level: LevelRequest
    ) -> None:
        super().__init__()
        self.network, self.wanted = model.network, outputs
        self.input_layer = InputLayer(model.preprocessor, level)
        self.channels, self.rows, self.cols = shape
        self.is_complex = model.network.reads_phase

    @property
    def output_names(self) -> list[str]:
        maps = [f"{FEATURES}_{stride}" for stride in self.network.strides]
        return [n for name in self.wanted for n in (maps if name == FEATURES else [name])]

    def _per_image(self, values: Tensor) -> Tensor:
        """(batch, polarisations that went through on their own, ...)."""
        apart = self.channels if self.network.config.channels == 1 else 1
        return values.unflatten(0, (-1, apart))

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        network, (rows, cols) = self.network, pixels.shape[2:4]
        levelled, valid, level = self.input_layer(
            *pixels.unbind(4) if self.is_complex else [pixels]
        )
        batch, results = as_batch(network, levelled), {}
        padded = reflect_padded(batch, network.multiple)
        if EMBEDDING in self.wanted:
            seen = batch if network.embedded_side else padded
            results[EMBEDDING] = self._per_image(network.embed(seen)).mean(1)
        if FEATURES in self.wanted:
            pyramid = aligned_maps(network, batch)
            for stride, cells in zip(network.strides, pyramid, strict=True):
                results[f"{FEATURES}_{stride}"] = self._per_image(cells).mean(1)
        if set(self.wanted) & set(network.outputs):
            for name, values in network.predict(padded).items():
                values = self._per_image(values[..., :rows, :cols])
                values = (
                    values.flatten(1, 2) * level**2 if name == "reflectivity" else values.mean(1)
                )
                results[name] = torch.where(valid, values, torch.nan)
        return tuple(results[name] for name in self.output_names)
