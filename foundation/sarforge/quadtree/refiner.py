"""A fitted quadtree model: from a network and an image to the probability of each class."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from sarforge.data.channels import ChannelRule
from sarforge.data.levels import LevelRequest, LevelRule
from sarforge.data.preprocess import Preprocessor, scene_of
from sarforge.data.tiling import Maps, assembled
from sarforge.errors import DataError, ModelError
from sarforge.inference.maps import Predictor, default_tiling, predict_scene
from sarforge.io.image import SarImage, as_image
from sarforge.models.frozen import FrozenModel
from sarforge.nets.base import Network
from sarforge.quadtree.config import MAX_KEEP, MAX_LEVELS
from sarforge.quadtree.forest import Forest
from sarforge.quadtree.mpm import marginals
from sarforge.quadtree.observations import observe
from sarforge.version import VERSION

FORMAT_VERSION = 2
OUTPUTS = ("probabilities",)
SMOOTHING = 0.01
"""The share of the prior in a site's evidence, since a forest's zero would be a veto."""


class RefinerInfo(BaseModel, frozen=True, allow_inf_nan=False):
    """All of a refiner but its forests."""

    format_version: int = FORMAT_VERSION
    classes: tuple[str, ...] = Field(min_length=1, max_length=255)
    prior: tuple[Annotated[float, Field(ge=0, le=1)], ...]
    """Of each class, at the top level. One that had no labels has 0, and is never predicted."""
    theta: float = Field(gt=0, le=MAX_KEEP)
    psi: float = Field(gt=0, le=MAX_KEEP)
    widths: tuple[int, ...] = Field(min_length=1, max_length=MAX_LEVELS)
    """Features of a site at each level, from the leaves up."""
    channels: int = Field(ge=1)
    polarisations: tuple[str, ...] = ()
    level: float = Field(gt=0)
    """What the labelled scenes were divided by."""
    model_sha256: str
    """Of the weights of the network whose activations it reads."""
    forests_sha256: str = ""
    code_version: str = VERSION

    @model_validator(mode="after")
    def _prior_fits(self) -> Self:
        if len(self.prior) != len(self.classes) or abs(sum(self.prior) - 1) > 1e-6:
            raise ValueError("prior is no distribution over the classes.")
        return self


def sha256_of(arrays: Mapping[str, np.ndarray]) -> str:
    """Over the arrays' names and bytes."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def weights_sha256(model: FrozenModel) -> str:
    """Ties a refiner to the network that it was fitted on."""
    return sha256_of({name: w.cpu().numpy() for name, w in model.network.state_dict().items()})


@dataclass(frozen=True, eq=False)
class Refiner:
    """A forest for each level, and the transitions between sites."""

    info: RefinerInfo
    forests: Sequence[Forest]
    """From the leaves up. Their classes are those whose prior is not 0."""

    @property
    def learned(self) -> np.ndarray:
        return np.flatnonzero(self.info.prior)

    def with_transitions(self, theta: float, psi: float) -> "Refiner":
        return Refiner(self.info.model_copy(update={"theta": theta, "psi": psi}), self.forests)

    def check_model(self, model: FrozenModel, name: str = "The refiner") -> None:
        if weights_sha256(model) != self.info.model_sha256:
            raise ModelError(
                f"{name}: was fitted on another model's activations. Use that model, or fit "
                "a refiner for this one with `sarforge eval segment --refine quadtree`."
            )

    @cached_property
    def preprocessor(self) -> Preprocessor:
        """The channels and the level of the labelled scenes."""
        info = self.info
        layout = info.polarisations or ("",) * info.channels
        return Preprocessor(
            ChannelRule(info.channels, (layout,), is_strict=True),
            LevelRule({"labelled": info.level}, has_head=True),
        )

    def check_channels(self, count: int, polarisations: Sequence[str], source: str) -> None:
        """For an image whose channels `preprocessor` has chosen."""
        if count != self.info.channels:
            raise DataError(
                f"{source or 'The image'}: has {count} channels, and the refiner was fitted on "
                f"{self.info.channels}. Give the same polarisations and number of dates."
            )

    def evidence(self, observed: Sequence[np.ndarray]) -> list[np.ndarray]:
        """P(x_s | y_s) of the learned classes at each level, from what `observe` gives."""
        if tuple(sites.shape[-1] for sites in observed) != self.info.widths:
            raise ModelError("The refiner does not fit this model's activations. Fit it again.")
        floor = SMOOTHING * np.array(self.info.prior, np.float32)[self.learned]
        levels = zip(self.forests, observed, strict=True)
        return [(1 - SMOOTHING) * forest(sites) + floor for forest, sites in levels]

    def infer(self, evidence: Sequence[np.ndarray]) -> np.ndarray:
        """(classes, rows, cols) P(x_s | Y) at the leaves."""
        info, learned = self.info, self.learned
        theta, psi = (max(keep, 1 / len(learned)) for keep in (info.theta, info.psi))
        leaves = marginals(evidence, np.array(info.prior)[learned], theta, psi)[0]
        probabilities = np.zeros((len(info.classes), *leaves.shape[:2]), np.float32)
        probabilities[learned] = leaves.transpose(2, 0, 1)
        return probabilities

    def predictor(self, network: Network) -> Predictor:
        """For `sarforge.inference.maps.predict_scene`."""
        return partial(self._of_window, network)

    def _of_window(self, network: Network, pixels: np.ndarray) -> Maps:
        evidence = self.evidence(
            observe(network, pixels, len(self.forests), self.info.format_version > 1)
        )
        return {"probabilities": self.infer(evidence)}

    def predict(
        self, model: FrozenModel, image: SarImage | np.ndarray, level: LevelRequest = None
    ) -> np.ndarray:
        """(classes, rows, cols) probabilities for an image of any size; NaN at nodata.

        `level` is as for a model: by default that of the labelled scenes, if the gain fits it.
        """
        image = self.preprocessor.ordered(as_image(image))
        self.check_model(model)
        self.check_channels(len(image.data), image.polarisations, image.source)
        predictor, tiling = self.predictor(model.network), default_tiling(OUTPUTS)
        (chosen,) = self.preprocessor.levels_of([image], level)
        blocks = predict_scene(scene_of(image), predictor, tiling, chosen.value)
        return assembled(blocks, image.data.shape[1:])["probabilities"]
