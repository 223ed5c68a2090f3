"""Despeckling for images without phase, learned from MERLIN's output on SLC images.

That output stands in for the true reflectivity. The network sees it under new speckle, whose
number of looks and grain it is not told, so that one model serves single-look and GRD products.
"""

import math
from typing import Literal

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from sarforge.core.distributed import weighted_mean
from sarforge.core.precision import without_autocast
from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.errors import ConfigError, DataError
from sarforge.losses.merlin import merlin_loss
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.methods.merlin import check_patch, reoriented
from sarforge.nets.backbones.despeckler import Despeckler, DespecklerConfig
from sarforge.nets.layers.context import gaussian_mean
from sarforge.signal.subaperture import intensity_of
from sarforge.transforms.windows import windows

_TEXTURE_GRAINS = (1.0, 2.5)


class DespeckleAmplitudeConfig(MethodConfig):
    """The network, and the range of the speckle that it is trained on."""

    name: Literal["despeckle-amplitude"] = "despeckle-amplitude"
    network: DespecklerConfig = DespecklerConfig(input="amplitude", blend=True)
    max_looks: int = Field(12, ge=1, le=64)
    """Each sample gets from 1 to this many looks, and few more often than many."""
    max_grain: float = Field(1.3, ge=0, le=8)
    """Largest σ of the sensor's response, in pixels. Coarser speckle is taken for texture."""
    multilook_share: float = Field(0.7, ge=0, le=1)
    """Share of the samples that are averaged over 2×2 pixels, which makes their detail finer."""
    texture_db: float = Field(0.7, ge=0, le=10)
    """Largest deviation of the random texture that is added, since MERLIN's output has lost it."""
    gain_jitter_db: float = Field(6.0, ge=0, le=60)


def multilook_speckle(looks: Tensor, grain: Tensor, side: int, most: int, rng: SampleRng) -> Tensor:
    """(batch, 1, side, side) speckle of mean intensity 1.

    `looks` is (batch,), from 1 to `most`. `grain` is (batch, 2): σ of a Gaussian response along the
    rows and the columns, in pixels.
    """
    power, turn = rng.uniform(2, side, side).unbind(1)
    frequency = torch.fft.fftfreq(side, device=looks.device)
    response = torch.exp(-2 * (math.pi * grain[..., None] * frequency) ** 2)
    down, across = F.normalize(response, dim=2).unbind(1)
    magnitude = torch.log1p(-power).neg().sqrt() * down[:, :, None] * across[:, None, :]
    spectrum = torch.polar(magnitude, 2 * math.pi * turn)
    # One periodic field gives every look: its shifted copies are independent in any neighbourhood.
    field = intensity_of(torch.fft.ifft2(spectrum, norm="forward"))[:, None].repeat(1, 1, 2, 2)
    counts = looks.view(-1, 1, 1, 1)
    each = [windows(field, side, rng.integers(side, 2)) * (look < counts) for look in range(most)]
    return sum(each[1:], each[0]) / counts


def _texture(side: int, most_db: float, rng: SampleRng) -> Tensor:
    """(batch, 1, side, side) gains: the product of log-normal fields, one for each grain."""
    fields = []
    for sigma in _TEXTURE_GRAINS:
        noise = rng.uniform(1, side, side, low=-1)
        with without_autocast(noise.device):
            # Smoothing divides white noise's deviation, here 1 / √3, by 2σ√π.
            unit = gaussian_mean(noise, sigma) * 2 * sigma * math.sqrt(3 * math.pi)
        fields.append(unit * rng.uniform(1, 1, 1, high=most_db))
    return 10 ** (sum(fields[1:], fields[0]) / 10)


def _multilooked(reflectivity: Tensor) -> Tensor:
    """At half the resolution, and mirrored out to the same size."""
    half = F.avg_pool2d(reflectivity, 2)
    half = torch.cat([half, half.flip(2)], 2)
    return torch.cat([half, half.flip(3)], 3)


class DespeckleAmplitude(Method):
    """Learns to recover a despeckled image from new speckle on it."""

    Config = DespeckleAmplitudeConfig
    centres_chips = False

    def __init__(self, config: DespeckleAmplitudeConfig, data: DataSummary) -> None:
        super().__init__()
        if config.network.input != "amplitude" or config.network.channels > 1:
            raise ConfigError("method.network: this method needs input=amplitude and channels=1.")
        if "despeckled" not in data.layers:
            raise DataError(
                "despeckle-amplitude learns from a MERLIN model's output, and no sample has a "
                "despeckled layer. Add it to a shard set of SLC images with "
                "`sarforge despeckle --model MERLIN SHARDS --out SHARDS`."
            )
        self.config, self.network = config, Despeckler(config.network)
        check_patch(self.network, data)

    def pair(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Speckled amplitude, and the reflectivity under it: NaN where that is unknown."""
        assert batch.despeckled is not None
        config, rng = self.config, SampleRng(batch.keys)
        gain = 10 ** (rng.uniform(1, 1, 1, low=-1) * config.gain_jitter_db / 10)
        truth = torch.where(batch.valid[:, None], gain * batch.despeckled**2, torch.nan)
        truth = reoriented(truth, rng)
        truth = torch.where(rng.chance(config.multilook_share, 1, 1, 1), _multilooked(truth), truth)
        truth = truth * _texture(truth.shape[2], config.texture_db, rng)
        looks = ((config.max_looks + 1) ** rng.uniform()).floor()
        grain = rng.uniform(2, high=config.max_grain)
        speckle = multilook_speckle(looks, grain, truth.shape[2], config.max_looks, rng)
        return (truth.nan_to_num(1.0) * speckle).sqrt(), truth

    def forward(self, batch: Batch) -> Losses:
        amplitude, truth = self.pair(batch)
        # MERLIN's loss, averaged over all speckle. It is least for the posterior mean.
        component = (truth.nan_to_num(1.0) / 2).sqrt()
        losses = merlin_loss(self.network.log_reflectivity(amplitude), component)
        return Losses({"despeckle": weighted_mean(losses, truth > 0)})

    def frozen(self) -> Despeckler:
        return self.network

    def blocks(self) -> list[nn.Module]:
        return list(self.network.decoder)

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        amplitude, truth = self.pair(batch)
        images = {
            "speckled": amplitude,
            "despeckled": self.network.predict(amplitude)["reflectivity"].sqrt(),
            "target": truth.nan_to_num().sqrt(),
        }
        return {name: self.config.network.scaling(image)[:, 0] for name, image in images.items()}
