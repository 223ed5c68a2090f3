"""SAFE, a masked Siamese network for SAR (Muzeau et al., arXiv 2407.00851).

A student that sees speckled, masked views learns the prototype assignment that a slowly moving
teacher gives to a despeckled one.
"""

import copy
import itertools
from typing import Annotated, Any, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import BeforeValidator, Field, PositiveInt, model_validator
from torch import Tensor, nn

from sarforge.core.precision import without_autocast
from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError
from sarforge.losses import prototypes
from sarforge.losses.contrastive import info_nce, koleo
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.methods.moving_average import cosine_between, follow
from sarforge.methods.safe.dense import DenseConfig
from sarforge.methods.safe.neighbours import NeighbourGraph, NeighboursConfig
from sarforge.nets.backbones.convnet import ConvNet, ConvNetConfig
from sarforge.nets.backbones.pyramid_vit import PyramidVitConfig
from sarforge.nets.backbones.vit import Vit, VitConfig
from sarforge.nets.base import Network, NetworkConfig
from sarforge.nets.layers.mlp import mlp
from sarforge.transforms.views import Views, ViewsConfig, make_views, thumbnails

Share = Annotated[float, Field(ge=0, le=1)]


def _encoder_config(values: Any) -> Any:
    """Chooses the schema by name first, so that an error speaks of that network's keys alone."""
    if not isinstance(values, dict):
        return values
    schemas: dict[str, type[NetworkConfig]] = {
        "convnet": ConvNetConfig,
        "pyramid-vit": PyramidVitConfig,
    }
    return schemas.get(str(values.get("name")), VitConfig).model_validate(values)


class SafeConfig(MethodConfig):
    """The defaults are the published settings."""

    name: Literal["safe"] = "safe"
    network: Annotated[
        VitConfig | ConvNetConfig | PyramidVitConfig, BeforeValidator(_encoder_config)
    ] = VitConfig()
    views: ViewsConfig = ViewsConfig()
    head: tuple[PositiveInt, ...] = (2048, 2048, 256)
    """Widths of the projection MLP, whose output is normalised."""
    prototype_width: PositiveInt = 192
    prototypes: int = Field(512, ge=2)
    teacher_temperature: float = Field(0.04, gt=0)
    student_temperature: float = Field(0.1, gt=0)
    lambda_cross_entropy: float = Field(1.0, ge=0)
    lambda_entropy: float = Field(1.0, ge=0)
    momentum: tuple[Share, Share] = (0.9995, 1.0)
    """The teacher's, at the start and at the end."""
    sinkhorn: int = Field(0, ge=0)
    """Iterations that balance the teacher's targets over the prototypes."""
    neighbours: NeighboursConfig | None = None
    """If set, a sample's target comes from look-alike samples, and not from itself alone."""
    lambda_contrast: float = Field(0.0, ge=0)
    """Weight of an InfoNCE term that picks each sample's target out of the global batch's."""
    contrast_temperature: float = Field(0.2, gt=0)
    lambda_spread: float = Field(0.0, ge=0)
    """Weight of KoLeo, which moves each embedding away from its nearest in the global batch."""
    dense: DenseConfig | None = None
    """The terms on the maps of a pyramid-vit. No other network has them."""
    public_rate: float = Field(0.1, ge=0, le=1)
    """What multiplies the learning rate of a public stem, so that it keeps what it knows."""

    @model_validator(mode="after")
    def _dense_terms_fit(self) -> Self:
        if isinstance(self.network, PyramidVitConfig) != (self.dense is not None):
            raise ValueError("dense and network.name=pyramid-vit go together. Set both or neither.")
        if isinstance(self.network, PyramidVitConfig):
            window, views = self.network.window, self.views
            if views.student_sizes != [window] or views.global_size != window:
                raise ValueError(
                    f"dense needs one global view of network.window={window} pixels, and no other."
                )
        return self


class _Branch(nn.Module):
    """An encoder and its head. The teacher is a moving average of both."""

    encoder: Any
    cells: nn.Module

    def __init__(self, config: SafeConfig, parts: dict[str, nn.Module]) -> None:
        super().__init__()
        for name, part in parts.items():
            self.add_module(name, part)
        widths = [self.encoder.width, *config.head]
        self.mlp = mlp(widths)
        self.last = nn.Linear(widths[-1], config.prototype_width, bias=False)

    def project(self, features: Tensor) -> Tensor:
        """float32 unit vectors."""
        learned = features[:, : self.encoder.width]
        return F.normalize(self.last(F.normalize(self.mlp(learned))).float())


class Safe(Method):
    """loss = cross_entropy(teacher, student views) − λ · entropy(mean student assignment)"""

    Config = SafeConfig

    def __new__(
        cls, config: SafeConfig | None = None, data: DataSummary | None = None, *_: Any, **__: Any
    ) -> "Safe":
        """A config with `dense` terms makes a `SafeGeneral`."""
        from sarforge.methods.safe.general import SafeGeneral

        is_general = cls is Safe and config is not None and config.dense is not None
        return super().__new__(SafeGeneral if is_general else cls)

    def __init__(self, config: SafeConfig, data: DataSummary) -> None:
        super().__init__()
        if getattr(config.network, "mirror", None) == "azimuth":
            mirror = "rows" if data.range_axis == "cols" else "cols"
            network = config.network.model_copy(update={"mirror": mirror})
            config = config.model_copy(update={"network": network})
        self.config = config
        self.pairs_channels = config.views.teacher_channel == "other"
        if self.pairs_channels and config.network.channels > 1:
            raise ConfigError(
                "method.views.teacher_channel=other shows each branch one channel. "
                "Set method.network.channels=1."
            )
        self.student = _Branch(config, self._branch_parts())
        self.has_idle_parameters = bool(self.rate_factors())  # timm's pruning may leave a norm
        self.teacher = copy.deepcopy(self.student).requires_grad_(False)
        self.prototypes = nn.Parameter(
            F.normalize(torch.randn(config.prototypes, config.prototype_width))
        )
        self.graph = None
        if config.neighbours is not None:
            key_width = config.network.channels * config.neighbours.thumbnail**2
            self.graph = NeighbourGraph(config.neighbours, key_width, config.prototype_width)
        multiple = self.student.encoder.multiple
        for size in {config.views.global_size, *config.views.student_sizes}:
            if size > data.patch or size % multiple:
                raise ConfigError(
                    f"method.views: a view of {size} pixels must fit in data.patch={data.patch} "
                    f"and be a multiple of the token size, {multiple}."
                )

    def _branch_parts(self) -> dict[str, nn.Module]:
        network: Any = self.config.network
        return {"encoder": Vit(network) if isinstance(network, VitConfig) else ConvNet(network)}

    def _views(self, batch: Batch, rng: SampleRng) -> Views:
        return make_views(batch, self.config.views, self.config.network.scaling, rng)

    def _encode_student(self, views: list[Tensor], rng: SampleRng) -> Tensor:
        """(views × batch, width). Views of one size go through together."""
        groups = [list(alike) for _, alike in itertools.groupby(views, key=lambda view: view.shape)]
        stacked = [(torch.cat(alike), rng.for_copies(len(alike))) for alike in groups]
        return torch.cat(self.student.encoder.encode_views(stacked, self.config.views.token_drop))

    def _targets(self, own: Tensor, batch: Batch, rng: SampleRng) -> Tensor:
        if self.graph is None:
            return own
        config = self.config
        keys = thumbnails(batch, config.views, config.network.scaling, self.graph.config.thumbnail)
        self.graph.add(batch.ids, keys, own)
        return self.graph.positives(batch.ids, own, rng)

    def forward(self, batch: Batch) -> Losses:
        rng = SampleRng(batch.keys)
        with torch.no_grad():
            views = self._views(batch, rng)
            teacher = self.teacher.encoder.encode(views.teacher)
        student = self._encode_student(list(views.student.values()), rng)
        with without_autocast(batch.keys.device):
            self.student.encoder.update_pair(student[: len(batch)], teacher)
        return self._siamese_losses(student, teacher, batch, rng)

    def _siamese_losses(
        self, features: Tensor, teacher_features: Tensor, batch: Batch, rng: SampleRng
    ) -> Losses:
        """From the student's features of all its views, and the teacher's of its one."""
        config = self.config
        with torch.no_grad():
            teacher = self.teacher.project(teacher_features)
        student = self.student.project(features).unflatten(0, (-1, len(batch)))
        with without_autocast(batch.keys.device):
            directions = F.normalize(self.prototypes).T
            with torch.no_grad():
                wanted = self._targets(teacher, batch, rng)
                targets = prototypes.sinkhorn(
                    wanted @ directions, config.teacher_temperature, config.sinkhorn
                )
                diagnostics = {}
                if self.wants_diagnostics:
                    diagnostics["prototype_use"] = prototypes.prototype_use(teacher @ directions)
                    diagnostics["effective_rank"] = prototypes.effective_rank(teacher)
            log_assignments = torch.log_softmax(
                student @ directions / config.student_temperature, -1
            )
            terms = {
                "cross_entropy": prototypes.cross_entropy(targets, log_assignments),
                "entropy": prototypes.mean_entropy(log_assignments.exp()),
            }
            if config.lambda_contrast:
                terms["contrast"] = info_nce(student, wanted, config.contrast_temperature)
            if config.lambda_spread:
                terms["spread"] = koleo(features[: len(batch), : self.student.encoder.width])
        weights = {
            "cross_entropy": config.lambda_cross_entropy,
            "entropy": -config.lambda_entropy,
            "contrast": config.lambda_contrast,
            "spread": config.lambda_spread,
        }
        return Losses(terms, weights, diagnostics)

    def after_step(self, progress: float) -> None:
        follow(self.teacher, self.student, 1 - cosine_between(*self.config.momentum, progress))

    def frozen(self) -> Network:
        """The student, since it is the one that has learned from speckled images."""
        return self.student.encoder

    def warm_start_targets(self) -> list[Network]:
        return [self.student.encoder, self.teacher.encoder]

    def rate_factors(self) -> dict[str, float]:
        if getattr(self.config.network, "public_stem", None) is None:
            return {}
        return {"student.encoder.public.": self.config.public_rate}

    def blocks(self) -> list[nn.Module]:
        encoders = (self.student.encoder, self.teacher.encoder)
        stacks = [e.backbone if isinstance(e, Vit) else e for e in encoders]
        return [block for stack in stacks for block in getattr(stack, "blocks", ())]

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        scaling, views = self.config.network.scaling, self._views(batch, SampleRng(batch.keys))
        images = {"patch": scaling(batch.pixels), "teacher": views.teacher, **views.student}
        return {name: image[:, 0] for name, image in images.items()}
