"""A masked Siamese ViT that also learns a frozen public teacher's maps (see docs/features.md).

    loss = λ_teacher · teacher + λ_statistics · statistics + λ_contrast · contrast

The student sees a patch in a random orientation, with some tokens blanked. Its moving average sees
another look at the same subject if there is one, and otherwise the same patch, turned again.
"""

import copy
from typing import Literal

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from sarforge.core.precision import without_autocast
from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError
from sarforge.losses.contrastive import info_nce
from sarforge.losses.prototypes import effective_rank
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.methods.moving_average import cosine_between, follow
from sarforge.methods.safe.dense import statistics_targets
from sarforge.methods.teacher import FrozenTeacher, TeacherConfig
from sarforge.nets.backbones.joint_vit import JointVit, JointVitConfig
from sarforge.nets.base import Network
from sarforge.nets.embedding.orientations import turned

_SATURATION_DB = (18.0, 38.0)
"""Over the level. Looks are clipped at a random height in this range, as 8-bit products are."""


class SafeDistillConfig(MethodConfig):
    """The `method` section of the `safe-distill` recipes."""

    name: Literal["safe-distill"] = "safe-distill"
    network: JointVitConfig = JointVitConfig()
    teacher: TeacherConfig = TeacherConfig()
    lambda_teacher: float = Field(1.0, ge=0)
    """Weight of the squared error of the teacher's map. With 0, no teacher is loaded."""
    lambda_statistics: float = Field(0.3, ge=0)
    """Weight of the squared error of local statistics, of the view and of the other look."""
    lambda_contrast: float = Field(0.1, ge=0)
    """Weight of InfoNCE, which picks each sample's other view out of the global batch's."""
    temperature: PositiveFloat = 0.1
    token_drop: float = Field(0.1, ge=0, lt=1)
    gain_db: float = Field(1.1, ge=0)
    """The student's view is brighter or darker by up to this. Brightness is information."""
    memory: tuple[PositiveFloat, PositiveFloat] = (0.005, 0.03)
    """The share of the run that the moving average spans, at the start and at the end."""


class SafeDistill(Method):
    """With `teacher.online`, the trainer sets `teacher`. Otherwise batches bring its maps."""

    Config = SafeDistillConfig
    joins_channels = True

    def __init__(self, config: SafeDistillConfig, data: DataSummary) -> None:
        super().__init__()
        if data.patch != config.network.window:
            raise ConfigError(
                f"data.patch={data.patch} differs from method.network.window="
                f"{config.network.window}. Set both alike."
            )
        self.config, self.steps = config, data.steps
        self.student = JointVit(config.network)
        self.average = copy.deepcopy(self.student).requires_grad_(False)
        self.teacher: FrozenTeacher | None = None

    def _views(self, batch: Batch, rng: SampleRng) -> tuple[Tensor, Tensor]:
        """Two (batch, 4, side, side) log images: two looks, or else the same channels twice."""
        amplitude, is_look = batch.pixels.real, _is_look(batch)[:, None, None, None]
        low, high = _SATURATION_DB
        ceiling = 10 ** (rng.uniform(1, 1, 1, low=low, high=high) / 20)
        image = self.config.network.scaling(
            amplitude.minimum(torch.where(is_look, ceiling, torch.inf))
        )
        return torch.where(is_look, image[:, :1], image), torch.where(is_look, image[:, 1:2], image)

    def _teacher_map(self, batch: Batch) -> Tensor | None:
        return batch.teacher if self.teacher is None else self.teacher(batch.pixels.real)

    def forward(self, batch: Batch) -> Losses:
        config, rng, student = self.config, SampleRng(batch.keys), self.student
        in_float32, is_look = without_autocast(batch.keys.device), _is_look(batch)
        with torch.no_grad():
            orientation = rng.chance(0.5, 3)
            first, second = (turned(view, orientation) for view in self._views(batch, rng))
            with in_float32:
                means = torch.cat([first.mean(1, keepdim=True), second.mean(1, keepdim=True)], 1)
                statistics = statistics_targets(means)
            other = self.average.describe(self.average.encode(turned(second, rng.chance(0.5, 3))))
            taught = self._teacher_map(batch)
        scaling = config.network.scaling
        gain = rng.uniform(1, 1, 1, low=-1) * config.gain_db
        shifted = first + gain / (scaling.floor_db + scaling.ceiling_db)
        encoded = student.encode(shifted, rng, config.token_drop)
        predicted_map, predicted_statistics = student.decode(encoded)
        parts = student.describe(encoded)
        with in_float32:
            student.update_whitenings(parts, other)
            own, unseen = _errors(predicted_statistics, statistics).chunk(2, 1)
            wanted = 0 * predicted_map if taught is None else turned(taught, orientation)
            embedding, target = (F.normalize(p[0].float()) for p in (parts, other))
            terms = {
                "teacher": (_errors(predicted_map, wanted.detach()).mean(1) * ~is_look).mean(),
                "statistics": (own.mean(1) + unseen.mean(1) * is_look).mean(),
                "contrast": info_nce(embedding[None], target, config.temperature),
            }
            diagnostics = {}
            if self.wants_diagnostics:
                diagnostics["effective_rank"] = effective_rank(target)
        weights = {name: getattr(config, f"lambda_{name}") for name in terms}
        return Losses(terms, weights, diagnostics)

    def after_step(self, progress: float) -> None:
        steps_spanned = cosine_between(*self.config.memory, progress) * self.steps
        follow(self.average, self.student, 1 / max(1.0, steps_spanned))

    def frozen(self) -> Network:
        return self.student

    def warm_start_targets(self) -> list[Network]:
        return [self.student, self.average]

    def blocks(self) -> list[nn.Module]:
        return [*self.student.blocks, *self.average.blocks]

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        first, second = self._views(batch, SampleRng(batch.keys))
        return {"student": first.mean(1), "moving average": second.mean(1)}


def _is_look(batch: Batch) -> Tensor:
    return torch.zeros_like(batch.is_complex) if batch.is_look is None else batch.is_look


def _errors(predicted: Tensor, wanted: Tensor) -> Tensor:
    """(batch, features): the mean squared error over the cells of each map."""
    return (predicted.float() - wanted).square().mean((2, 3))
