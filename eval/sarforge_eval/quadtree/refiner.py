"""A fitted quadtree model: from a network and an image to the chance of each class."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from sarforge.data.tiling import Maps
from sarforge.errors import DataError, ModelError
from sarforge.inference.predictors import default_tiling
from sarforge.inference.scenes import Predictor, assembled, predict_scene, scene_of
from sarforge.io.image import SarImage, as_image
from sarforge.models.frozen import FrozenModel
from sarforge.nets.base import Network
from sarforge.version import VERSION
from sarforge_eval.quadtree.config import MAX_KEEP, MAX_LEVELS
from sarforge_eval.quadtree.forest import Forest
from sarforge_eval.quadtree.mpm import marginals
from sarforge_eval.quadtree.observations import observe

FORMAT_VERSION = 1
OUTPUTS = ("probabilities",)
_DOUBT = 0.01
"""The share of the prior in a site's evidence, since a forest's zero would be a veto."""


class RefinerInfo(BaseModel, frozen=True, allow_inf_nan=False):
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
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def weights_sha256(model: FrozenModel) -> str:
    return sha256_of({name: w.cpu().numpy() for name, w in model.network.state_dict().items()})


@dataclass(frozen=True, eq=False)
class Refiner:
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

    def check_channels(self, count: int, polarisations: Sequence[str], source: str) -> None:
        name, fitted = source or "The image", self.info.polarisations
        if count != self.info.channels:
            raise DataError(
                f"{name}: has {count} channels, and the refiner was fitted on "
                f"{self.info.channels}. Give the same polarisations and number of dates."
            )
        if polarisations and fitted and tuple(polarisations) != fitted:
            raise DataError(
                f"{name}: holds {','.join(polarisations)}, and the refiner was fitted on "
                f"{','.join(fitted)}. Choose those with --polarisations, or fit another refiner."
            )

    def evidence(self, observed: Sequence[np.ndarray]) -> list[np.ndarray]:
        """P(x_s | y_s) of the learned classes at each level, from what `observe` gives."""
        if tuple(sites.shape[-1] for sites in observed) != self.info.widths:
            raise ModelError("The refiner does not fit this model's activations. Fit it again.")
        doubt = _DOUBT * np.array(self.info.prior, np.float32)[self.learned]
        levels = zip(self.forests, observed, strict=True)
        return [(1 - _DOUBT) * forest(sites) + doubt for forest, sites in levels]

    def infer(self, evidence: Sequence[np.ndarray]) -> np.ndarray:
        """(classes, rows, cols) P(x_s | Y) at the leaves."""
        info, learned = self.info, self.learned
        theta, psi = (max(keep, 1 / len(learned)) for keep in (info.theta, info.psi))
        leaves = marginals(evidence, np.array(info.prior)[learned], theta, psi)[0]
        chances = np.zeros((len(info.classes), *leaves.shape[:2]), np.float32)
        chances[learned] = leaves.transpose(2, 0, 1)
        return chances

    def predictor(self, network: Network) -> Predictor:
        """For `sarforge.inference.scenes.predict_scene`."""
        return partial(self._of_window, network)

    def _of_window(self, network: Network, pixels: np.ndarray) -> Maps:
        evidence = self.evidence(observe(network, pixels, len(self.forests)))
        return {"probabilities": self.infer(evidence)}

    def predict(
        self, model: FrozenModel, image: SarImage | np.ndarray, level: float | None = None
    ) -> np.ndarray:
        """(classes, rows, cols) chances for an image of any size; NaN at nodata.

        `level` defaults to that of the labelled scenes, which suits images of the same gain.
        """
        image = as_image(image)
        self.check_model(model)
        self.check_channels(len(image.data), image.polarisations, image.source)
        predictor, tiling = self.predictor(model.network), default_tiling(OUTPUTS)
        blocks = predict_scene(scene_of(image), predictor, tiling, level or self.info.level)
        return assembled(blocks, image.data.shape[1:])["probabilities"]
