"""What a user would pick in place of a SAR model: pixel statistics, ResNet-18 and DINOv2."""

import logging
import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field
from scipy.ndimage import gaussian_filter
from torch import Tensor

from sarforge.errors import ConfigError
from sarforge.models.frozen import FrozenModel, load
from sarforge.models.hub import HF, NotCachedError, is_cached
from sarforge.models.public import LITE0_PACKAGE, as_public, holds_lite0, import_lite0
from sarforge_eval.cache import model_digest

IMAGENET_VARIABLE, DINOV2_VARIABLE = "SARFORGE_IMAGENET", "SARFORGE_DINOV2"
PUBLIC_CONTROLS = ("imagenet", "dinov2")
SIGMAS = (1, 2, 4, 8, 16)
_VARIABLES = {"imagenet": IMAGENET_VARIABLE, "dinov2": DINOV2_VARIABLE}
_REPOSITORIES = {"imagenet": "timm/resnet18.a1_in1k", "dinov2": "facebook/dinov2-small"}
_SWITCHED_OFF = "none"
logger = logging.getLogger(__name__)


def pixel_statistics(log_image: Tensor) -> Tensor:
    """(10 × channels, rows, cols): Gaussian means and deviations of each channel, at `SIGMAS`."""
    image = log_image.double().numpy()
    layers = []
    for sigma in SIGMAS:
        mean, square = (gaussian_filter(x, (0, sigma, sigma)) for x in (image, image**2))
        layers += [mean, np.sqrt(np.maximum(square - mean**2, 0))]
    return torch.from_numpy(np.concatenate(layers)).float()


def equal_shares(widths: Sequence[int]) -> np.ndarray:
    """A factor for each standardised feature, which gives each group an equal share of the norm.

    The features keep a mean variance of 1.
    """
    return np.repeat([(sum(widths) / (len(widths) * width)) ** 0.5 for width in widths], widths)


def control_source(name: str) -> str | None:
    """The weights that a public control has without a download, if any.

    They are what the environment names, or else the hub's cached copy. For `imagenet`, an installed
    EfficientNet-Lite0 wheel is the last resort.
    """
    if named := os.environ.get(_VARIABLES[name]):
        return None if named == _SWITCHED_OFF else named
    if is_cached(_REPOSITORIES[name]):
        return HF + _REPOSITORIES[name]
    spec = find_spec(LITE0_PACKAGE) if name == "imagenet" else None
    files = Path(spec.origin).parent.glob("models/*.pth") if spec and spec.origin else ()
    return next(map(str, files), None)


def imagenet_source() -> str | None:
    """`control_source` of the `imagenet` control."""
    return control_source("imagenet")


def default_controls(*controls: str, public: Sequence[str] = PUBLIC_CONTROLS) -> Any:
    """A setting's default: `controls`, and those of `public` whose weights are at hand."""
    return Field(default_factory=lambda: (*controls, *filter(control_source, public)))


def usable_controls(config: Any, public: Sequence[str] = PUBLIC_CONTROLS) -> tuple[str, ...]:
    """The controls of a probe's config. Unless the user named them, none causes a download."""
    if "controls" in config.model_fields_set:
        return tuple(config.controls)
    missing = [name for name in public if not control_source(name)]
    for name in missing:
        if not os.environ.get(_VARIABLES[name]):
            _say_how_to_get(name)
    return tuple(name for name in config.controls if name not in missing)


@cache
def _say_how_to_get(name: str) -> None:
    logger.info(
        "The %s control is left out, since its weights are not on this machine. Download them with "
        "`sarforge models pull %s`, or set %s to a folder that holds them.",
        *(name, HF + _REPOSITORIES[name], _VARIABLES[name]),
    )


def public_control(name: str, device: torch.device) -> FrozenModel:
    """The network of "imagenet" or "dinov2". Weights that are not at hand are downloaded."""
    return _control(name)[0].to(device)


def control_digest(name: str) -> str:
    """Identifies the weights of a public control."""
    return _control(name)[1]


def control_details(controls: Sequence[str]) -> dict[str, str]:
    """For a result: the public model that stands for each of these controls."""
    models = {name: _control(name)[0] for name in controls if name in PUBLIC_CONTROLS}
    return {name: model.info.public_weights or "random weights" for name, model in models.items()}


def imagenet_control(device: torch.device) -> FrozenModel:
    """`public_control` for "imagenet"."""
    return public_control("imagenet", device)


def _control(name: str) -> tuple[FrozenModel, str]:
    try:
        return _loaded(control_source(name) or HF + _REPOSITORIES[name], _VARIABLES[name])
    except NotCachedError as error:
        raise ConfigError(
            f"controls: {name} needs its weights. {error} For this control, that is done by "
            f"setting {_VARIABLES[name]} to FOLDER."
        ) from None


@cache
def _loaded(source: str, variable: str) -> tuple[FrozenModel, str]:
    model = import_lite0(source) if holds_lite0(source) else load(source)
    if (public := as_public(model)) is None:
        raise ConfigError(f"{variable}: names a {model.info.method} model, and not a public one.")
    return public, model_digest(public)
