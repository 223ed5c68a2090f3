"""Training a whole network on a few labelled chips."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from sarforge.core.settings import Settings
from sarforge.errors import DataError
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel, Join
from sarforge.nets.embedding.neck import centre_square
from sarforge.nets.embedding.whitening import Whitening
from sarforge_eval.datasets.chips import ChipSet
from sarforge_eval.probes.chips.draws import Classifier
from sarforge_eval.probes.chips.features import log_pixels
from sarforge_eval.probes.fitting import fit, seeded

_CHIPS_PER_BATCH = 64
_HEAD_SCALE = 10.0


class Training(Settings):
    """The `training` settings of a probe that trains a network."""

    steps: PositiveInt = 200
    batch: int = Field(32, ge=2)
    learning_rate: float = Field(1e-3, gt=0)
    """Peak rate of AdamW. Pretrained weights get `pretrained_rate` times this."""
    pretrained_rate: float = Field(0.3, gt=0)
    shift: int = Field(3, ge=0)
    """Largest random shift in pixels. Flips and rotations would break radar geometry."""


class _Tuned(nn.Module):
    """An embedding under a linear head, on (batch, passes, channels, rows, cols)."""

    def __init__(
        self, model: FrozenModel, example: Tensor, classes: int, join: Join = "mean"
    ) -> None:
        super().__init__()
        self.join = join
        width = model.network.embed(example.to(model.device)).shape[1]
        width *= len(example) if join == "concat" else 1
        self.body = copy.deepcopy(model.network).requires_grad_(True)
        # Embeddings share a large mean, which would drown what tells the classes apart.
        standardise = nn.BatchNorm1d(width, momentum=0.3, affine=False)
        self.head = nn.Sequential(standardise, nn.Linear(width, classes))

    def train(self, mode: bool = True) -> Self:
        """A whitening stays as it was frozen. In training mode it would let features pass."""
        super().train(mode)
        for module in self.modules():
            if isinstance(module, Whitening):
                module.eval()
        return self

    def forward(self, pixels: Tensor) -> Tensor:
        features = self.body.embed(pixels.flatten(0, 1)).unflatten(0, pixels.shape[:2])
        return self.head(features.mean(1) if self.join == "mean" else features.flatten(1))


@dataclass(frozen=True, eq=False)
class TrainedClassifier:
    """A `Classifier` that trains a network for each draw of the labels."""

    build: Callable[[], tuple[nn.Module, dict[nn.Module, float]]]
    """Gives a fresh network, and a factor on the learning rate for each of its parts."""
    inputs: Tensor
    chips: ChipSet
    training: Training
    device: torch.device

    def fitted(self, labelled: np.ndarray) -> nn.Module:
        training, inputs, labels = self.training, self.inputs, torch.from_numpy(self.chips.labels)

        def loss() -> Tensor:
            chosen = labelled[torch.randperm(len(labelled))[: training.batch].numpy()]
            moves = torch.randint(-training.shift, training.shift + 1, (len(chosen), 2)).tolist()
            batch = [inputs[i].roll(move, (-2, -1)) for i, move in zip(chosen, moves, strict=True)]
            logits = network(torch.stack(batch).to(self.device))
            return F.cross_entropy(logits, labels[chosen].to(self.device))

        with seeded(int(labelled.sum())):
            network, factors = self.build()
            network.to(self.device).train()
            rates = {part: factor * training.learning_rate for part, factor in factors.items()}
            fit(rates, loss, training.steps, f"Training on {len(labelled)} chips")
        return network.eval()

    def __call__(self, labelled: np.ndarray) -> np.ndarray:
        network = self.fitted(labelled)
        with torch.no_grad():
            batches = torch.from_numpy(self.chips.test).split(_CHIPS_PER_BATCH)
            logits = [network(self.inputs[batch].to(self.device)) for batch in batches]
        return torch.cat(logits).argmax(1).cpu().numpy()


def tuned_classifier(
    model: FrozenModel,
    images: list[SarImage],
    chips: ChipSet,
    training: Training,
    rate: float,
    level: float | None = None,
    join: Join = "mean",
) -> TrainedClassifier:
    """Fine-tunes a copy of `model` for each draw, at `rate` times the head's learning rate.

    Chips of several sizes are reflected out, or cut, to a square that holds nine in ten of them.
    """
    if len({image.is_complex for image in images}) > 1:
        raise DataError("Fine-tuning needs chips of one kind, and these mix complex and amplitude.")
    each = [model.embedding_input(image, level or chips.level).cpu() for image in images]
    if len({pixels.shape for pixels in each}) > 1:
        side = int(np.percentile([max(pixels.shape[2:]) for pixels in each], 90, method="higher"))
        each = [centre_square(pixels, side) for pixels in each]
    inputs = torch.stack(each)

    def build() -> tuple[nn.Module, dict[nn.Module, float]]:
        network = _Tuned(model, inputs[0], len(chips.classes), join)
        return network, {network.body: rate, network.head: _HEAD_SCALE}

    return TrainedClassifier(build, inputs, chips, training, model.device)


def resnet34_classifier(chips: ChipSet, training: Training) -> Classifier:
    """The supervised control: a ResNet-34 from scratch, on log amplitude."""
    import timm

    inputs = log_pixels(chips)

    def build() -> tuple[nn.Module, dict[nn.Module, float]]:
        network = timm.create_model(
            "resnet34", in_chans=inputs.shape[1], num_classes=len(chips.classes)
        )
        return network, {network: 1.0}

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    return TrainedClassifier(build, inputs, chips, training, device)
