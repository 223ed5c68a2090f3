"""MERLIN: despeckling learned from single SLC images, whose two parts speckle independently."""

import logging
import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import torch
from pydantic import BeforeValidator, Field
from torch import Tensor, nn

from sarforge.core.distributed import weighted_mean
from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError, DataError
from sarforge.losses.merlin import merlin_loss
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.nets.backbones.despeckler import Despeckler, DespecklerConfig
from sarforge.nets.backbones.unet import ReflectivityNetwork, UNet, UNetConfig
from sarforge.nets.base import Network
from sarforge.signal.leak import HIGH_LEAK

logger = logging.getLogger(__name__)


class ComponentsConfig(MethodConfig):
    """How a complex patch becomes an input and a held-out target."""

    swap: bool = True
    """Also estimate from the imaginary part, at twice the cost of a sample."""
    random_phase: bool = False
    """Turn each sample's phase at random, which splits it into a new pair of parts every time."""
    gain_jitter_db: float = Field(0.0, ge=0, le=60)
    """Largest random change of gain: a scene's own level differs from its sensor's."""


def _network_config(values: Any) -> Any:
    """Chooses the schema by name first, so that an error speaks of that network's keys alone."""
    if not isinstance(values, dict):
        return values
    schema = DespecklerConfig if values.get("name") == "despeckler" else UNetConfig
    return schema.model_validate(values)


class MerlinConfig(ComponentsConfig):
    """The defaults are the published settings."""

    name: Literal["merlin"] = "merlin"
    network: Annotated[UNetConfig | DespecklerConfig, BeforeValidator(_network_config)] = (
        UNetConfig()
    )
    reorient: bool = False
    """Mirror and transpose each sample at random, so that no look direction is favoured."""


def check_patch(network: Network, data: DataSummary) -> None:
    """Raise unless the patch size suits the network's poolings."""
    if data.patch % network.multiple:
        raise ConfigError(
            f"data.patch={data.patch} is not a multiple of {network.multiple}, which the network's "
            f"poolings need. Use {-(-data.patch // network.multiple) * network.multiple}."
        )


def check_phase(data: DataSummary, other_way_out: str = "") -> None:
    """Raise for amplitude-only sensors, and warn of those whose components leak."""
    if data.amplitude_sensors:
        raise DataError(
            f"MERLIN scores the real part of an image on its imaginary part, and these sensors are "
            f"amplitude-only: {', '.join(data.amplitude_sensors)}. Ingest their SLC products, "
            f"or give them weight 0 in data.weights.{other_way_out}"
        )
    for sensor, leak in data.leaks.items():
        if leak > HIGH_LEAK:
            logger.warning(
                "%s: its real and imaginary parts are correlated (leak %.2f), "
                "so the model may learn to keep some speckle.",
                sensor,
                leak,
            )


def jittered(batch: Batch, config: ComponentsConfig) -> Tensor:
    """The batch's pixels, each sample at a random gain and phase as `config` allows."""
    rng = SampleRng(batch.keys)
    gain_db = rng.uniform(1, 1, 1, low=-config.gain_jitter_db, high=config.gain_jitter_db)
    phase = rng.uniform(1, 1, 1, high=2 * math.pi * config.random_phase)
    return batch.pixels * torch.polar(10 ** (gain_db / 20), phase)


def reoriented(images: Tensor, rng: SampleRng) -> Tensor:
    """Each (channels, side, side) image in one of its eight orientations."""
    images = torch.where(rng.chance(0.5, 1, 1, 1), images.mT, images)
    for axis in (2, 3):
        images = torch.where(rng.chance(0.5, 1, 1, 1), images.flip(axis), images)
    return images


def split(pixels: Tensor, swap: bool) -> tuple[Tensor, Tensor]:
    """What the network sees, and what it is scored on. With `swap` the batch comes twice."""
    real, imaginary = pixels.real, pixels.imag
    return (
        (torch.cat([real, imaginary]), torch.cat([imaginary, real])) if swap else (real, imaginary)
    )


def repeated(layer: Tensor, views: Tensor) -> Tensor:
    """A layer of the batch, once for each time that the batch comes in `views`."""
    return torch.cat([layer] * (len(views) // len(layer)))


def despeckling_loss(log_reflectivity: Tensor, held_out: Tensor, batch: Batch) -> Tensor:
    """Exact zeros are left out: they mark missing data, and their loss has no lower bound."""
    measured = batch.valid[:, None] & (batch.pixels != 0)
    return weighted_mean(merlin_loss(log_reflectivity, held_out), repeated(measured, held_out))


def despeckling_previews(network: ReflectivityNetwork, batch: Batch) -> dict[str, Tensor]:
    """Pictures of the input, and of the reflectivity if the network gives one."""
    scaling, maps = network.config.scaling, network.predict(batch.pixels)
    previews = {"speckled": scaling(batch.pixels.abs())}
    if "reflectivity" in maps:
        previews["despeckled"] = scaling(maps["reflectivity"].sqrt())
    return {name: image[:, 0] for name, image in previews.items()}


class Merlin(Method):
    """Estimates reflectivity from one component of an SLC, and scores it on the other."""

    Config = MerlinConfig
    centres_chips = False

    def __init__(self, config: MerlinConfig, data: DataSummary) -> None:
        super().__init__()
        if config.network.input != "components":
            raise ConfigError("method.network.input: MERLIN can only learn from 'components'.")
        check_phase(data)
        network = config.network
        self.config = config
        self.network = UNet(network) if isinstance(network, UNetConfig) else Despeckler(network)
        check_patch(self.network, data)

    def forward(self, batch: Batch) -> Losses:
        if self.config.reorient:
            both = torch.cat([batch.pixels, batch.valid[:, None]], 1)
            both = reoriented(both, SampleRng(batch.keys).for_copies(1))
            batch = replace(batch, pixels=both[:, :1], valid=both[:, 1].real > 0)
        seen, held_out = split(jittered(batch, self.config), self.config.swap)
        log_reflectivity = self.network.log_reflectivity(seen)
        return Losses({"despeckle": despeckling_loss(log_reflectivity, held_out, batch)})

    def frozen(self) -> ReflectivityNetwork:
        return self.network

    def blocks(self) -> list[nn.Module]:
        return list(self.network.decoder)

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        return despeckling_previews(self.network, batch)
