"""A network and its preprocessing as one module, in operations that ONNX has."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sarforge.data.levels import LevelRequest
from sarforge.inference.features import aligned_maps, as_batch, passes, reflect_padded
from sarforge.models.adapted import ChipModel
from sarforge.models.detector import Detector
from sarforge.models.frozen import FrozenModel
from sarforge.models.input_layer import InputLayer
from sarforge.nets.base import CLASS_PROBABILITIES
from sarforge.nets.embedding.neck import centre_square

EMBEDDING, FEATURES = "embedding", "features"


class Graph(nn.Module):
    """Takes (batch, channels, rows, cols) amplitude; if phase is read, I and Q on a fifth axis.

    `shape` is the channels, followed by the rows and columns if the file is for one size.
    """

    def __init__(
        self, model: FrozenModel, shape: Sequence[int], outputs: Sequence[str], level: LevelRequest
    ) -> None:
        super().__init__()
        self.network, self.wanted = model.network, outputs
        self.input_layer = InputLayer(model.preprocessor, level)
        self.channels, self.size = shape[0], tuple(shape[1:])
        self.rows, self.cols = self.size or (0, 0)
        self.is_complex = model.network.reads_phase

    @property
    def output_names(self) -> list[str]:
        maps = [f"{FEATURES}_{stride}" for stride in self.network.strides]
        return [n for name in self.wanted for n in (maps if name == FEATURES else [name])]

    def _per_image(self, values: Tensor) -> Tensor:
        """(batch, passes through the network, ...)."""
        return values.unflatten(0, (-1, passes(self.network, self.channels)))

    def _embedding(self, levelled: Tensor) -> Tensor:
        batch = as_batch(network := self.network, levelled)
        seen = batch if network.embedded_side else reflect_padded(batch, network.multiple)
        return self._per_image(network.embed(seen)).mean(1)

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        network, (rows, cols) = self.network, pixels.shape[2:4]
        parts, results = pixels.unbind(4) if self.is_complex else (pixels,), {}
        if CLASS_PROBABILITIES in self.wanted:
            assert isinstance(network, ChipModel)
            chips = [centre_square(p, crop) if (crop := network.config.crop) else p for p in parts]
            embeddings = self._embedding(self.input_layer(*chips)[0])
            results[CLASS_PROBABILITIES] = network.classify(embeddings)
            if len(self.wanted) == 1:
                return (results[CLASS_PROBABILITIES],)
        levelled, valid, level = self.input_layer(*parts)
        batch = as_batch(network, levelled)
        if EMBEDDING in self.wanted:
            results[EMBEDDING] = self._embedding(levelled)
        if FEATURES in self.wanted:
            pyramid = aligned_maps(network, batch)
            for stride, cells in zip(network.strides, pyramid, strict=True):
                results[f"{FEATURES}_{stride}"] = self._per_image(cells).mean(1)
        wants_maps = set(self.wanted) & set(network.outputs) - {CLASS_PROBABILITIES}
        if wants_maps and isinstance(network, Detector):  # which takes zeros at nodata
            results |= network.predict(torch.where(valid, levelled, 0))
        elif wants_maps:
            for name, values in network.predict(reflect_padded(batch, network.multiple)).items():
                values = self._per_image(values[..., :rows, :cols])
                values = (
                    values.flatten(1, 2) * level**2 if name == "reflectivity" else values.mean(1)
                )
                results[name] = torch.where(valid, values, torch.nan)
        return tuple(results[name] for name in self.output_names)
