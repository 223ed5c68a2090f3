"""SAFE's views of a batch, made on the training device."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, model_validator
from torch import Tensor

from sarforge.core.rng import SampleRng
from sarforge.core.settings import Settings
from sarforge.data.batch import Batch
from sarforge.signal.filters import boxcar, lee, with_margin
from sarforge.signal.scaling import LogScaling
from sarforge.signal.subaperture import intensity_of, magnitude, subaperture, subaperture_substitute
from sarforge.transforms.windows import windows

# Products are oversampled, so the outer part of the spectrum is empty.
_OCCUPIED_BAND = 0.8
Flip = Literal["none", "azimuth", "rows", "cols", "both"]


class ViewsConfig(Settings):
    """The `method.views` section of a recipe. docs/safe.md describes each view."""

    global_size: int = Field(64, ge=8)
    global_count: int = Field(1, ge=0)
    local_size: int = Field(32, ge=8)
    local_count: int = Field(3, ge=0)
    subaperture_size: int = Field(32, ge=8)
    subaperture_count: int = Field(1, ge=0)
    token_drop: float = Field(0.3, ge=0, lt=1)
    shift_probability: float = Field(0.8, ge=0, le=1)
    shift: tuple[float, float] = (0.2, 0.5)
    """Range of the level added to a student's log image."""
    teacher_filter: Literal["lee", "boxcar", "none"] = "lee"
    """For samples that have no stored despeckled layer."""
    teacher_filter_size: Literal[3, 5, 7, 9, 11] = 5
    rotation_deg: float = Field(0.0, ge=0, le=180)
    """Large rotations, and flips along range, move shadow and layover to where they cannot be."""
    flip: Flip = "none"
    """Half of the crops are mirrored. "azimuth" follows each sensor's recorded axis, and leaves
    a sensor without one alone. "rows" turns every sensor upside down, and "cols" left to right.
    """
    zoom: float = Field(1.0, ge=1, le=4)
    """Crops are magnified or reduced by up to this factor."""
    contrast: float = Field(1.0, ge=1, le=4)
    """A student's log image is stretched or flattened by up to this factor."""
    teacher_channel: Literal["same", "other"] = "same"
    """"other" shows the teacher another look, date or polarisation of a sample that has one."""
    saturation_db: tuple[float, float] | None = None
    """Range of the height over the level at which a view is clipped, as 8-bit products are."""

    @model_validator(mode="after")
    def _student_sees_something(self) -> Self:
        if not self.student_sizes:
            raise ValueError("the student has no view. Set one of the counts above 0.")
        return self

    @property
    def student_sizes(self) -> list[int]:
        return (
            [self.global_size] * self.global_count
            + [self.local_size] * self.local_count
            + [self.subaperture_size] * self.subaperture_count
        )


@dataclass(frozen=True, eq=False)
class Views:
    """Log images of (batch, channels, size, size)."""

    teacher: Tensor
    student: dict[str, Tensor]


def _is_plain_window(config: ViewsConfig) -> bool:
    return not config.rotation_deg and config.zoom == 1 and config.flip == "none"


def may_flip(flip: Flip, axis: int, azimuth_axis: Tensor | None) -> Tensor | bool:
    """Whether samples may be mirrored along `axis`: 0 for the rows, and 1 for the columns.

    `azimuth_axis` is the batch's. Without it, azimuth runs down the rows.
    """
    if flip != "azimuth":
        return flip in (("rows", "cols")[axis], "both")
    return axis == 0 if azimuth_axis is None else azimuth_axis == axis


def crop(
    image: Tensor,
    size: int,
    draws: SampleRng,
    config: ViewsConfig,
    azimuth_axis: Tensor | None = None,
) -> Tensor:
    """A random crop of each sample, rotated, flipped and zoomed as `config` allows."""
    side = image.shape[2]
    corner = draws.integers(side - size + 1, 2)
    if _is_plain_window(config):
        return windows(image, size, corner)
    angle = draws.uniform(low=-1) * math.radians(config.rotation_deg)
    zoom = config.zoom ** draws.uniform(low=-1)
    cos, sin = (zoom * angle.cos())[:, None, None], (zoom * angle.sin())[:, None, None]
    offsets = (2 * torch.arange(size, device=image.device) + 1 - size) / side
    flips = (draws.chance(0.5) & may_flip(config.flip, axis, azimuth_axis) for axis in (0, 1))
    down, across = (offsets * (1 - 2 * flip[:, None].float()) for flip in flips)
    down, across = down[:, :, None], across[:, None, :]
    centre = ((2 * corner + size) / side - 1)[:, :, None, None]
    x, y = centre[:, 1] + cos * across - sin * down, centre[:, 0] + sin * across + cos * down
    # Interpolation would smooth the speckle that the frozen model is going to meet.
    return F.grid_sample(
        image, torch.stack([x, y], -1), "nearest", "reflection", align_corners=False
    )


def _despeckled(batch: Batch, intensity: Tensor, config: ViewsConfig) -> Tensor:
    """Amplitude: the stored layer where a sample has one, and otherwise the teacher's filter."""
    if config.teacher_filter != "none":
        speckle_filter = lee if config.teacher_filter == "lee" else boxcar
        intensity = speckle_filter(intensity, config.teacher_filter_size)
    amplitude = intensity.sqrt()
    if batch.despeckled is None:
        return amplitude
    return torch.where(batch.despeckled.isnan(), amplitude, batch.despeckled)


def _despeckled_crop(
    batch: Batch, intensity: Tensor, rng: SampleRng, config: ViewsConfig
) -> Tensor:
    size, window = config.global_size, config.teacher_filter_size
    if config.teacher_filter != "none" and batch.despeckled is None and _is_plain_window(config):
        speckle_filter = lee if config.teacher_filter == "lee" else boxcar
        around = crop(with_margin(intensity, window), size + window - 1, rng, config)
        return speckle_filter(around, window, has_margin=True).sqrt_()
    return crop(_despeckled(batch, intensity, config), size, rng, config, batch.azimuth_axis)


def _subaperture(batch: Batch, intensity: Tensor, size: int, rng: SampleRng) -> Tensor:
    reach = max(0, int((_OCCUPIED_BAND * intensity.shape[-1] - size) / 2))
    true = subaperture(batch.pixels, size, rng.integers(2 * reach + 1, 2) - reach)
    if true.device.type == "cpu" and batch.is_complex.all():  # a GPU would wait for the answer
        rng.skip(true[0].numel())
        return true
    substitute = subaperture_substitute(intensity.sqrt(), size, rng.uniform(*true.shape[1:]))
    return torch.where(batch.is_complex[:, None, None, None], true, substitute)


def _shifted(view: Tensor, rng: SampleRng, config: ViewsConfig) -> Tensor:
    if config.contrast > 1:
        mean = view.mean((1, 2, 3), keepdim=True)
        view = torch.lerp(mean, view, config.contrast ** rng.uniform(1, 1, 1, low=-1))
    shift = rng.uniform(1, 1, 1, low=config.shift[0], high=config.shift[1])
    return view + shift * rng.chance(config.shift_probability, 1, 1, 1)


def _intensity(batch: Batch, rng: SampleRng, config: ViewsConfig) -> Tensor:
    intensity = intensity_of(batch.pixels)
    if config.saturation_db is None:
        return intensity
    low, high = config.saturation_db
    return intensity.minimum(10 ** (rng.uniform(1, 1, 1, low=low, high=high) / 10))


def make_views(batch: Batch, config: ViewsConfig, scaling: LogScaling, draws: SampleRng) -> Views:
    """The teacher's despeckled view and the student's speckled ones, as log images."""
    seen = batch
    if config.teacher_channel == "other":
        batch, seen = batch.channel(0), batch.channel(1)
    intensity = _intensity(batch, draws, config)
    seen_intensity = intensity if seen is batch else _intensity(seen, draws, config)
    teacher = scaling(_despeckled_crop(seen, seen_intensity, draws, config))

    def speckled_crop(size: int) -> Tensor:
        return crop(intensity, size, draws, config, batch.azimuth_axis).sqrt_()

    student = {}
    for index in range(1, config.global_count + 1):
        student[f"global {index}"] = speckled_crop(config.global_size)
    for index in range(1, config.local_count + 1):
        student[f"local {index}"] = speckled_crop(config.local_size)
    for index in range(1, config.subaperture_count + 1):
        student[f"sub-aperture {index}"] = _subaperture(
            batch, intensity, config.subaperture_size, draws
        )
    return Views(
        teacher, {name: _shifted(scaling(v), draws, config) for name, v in student.items()}
    )


def registered_views(
    batch: Batch, config: ViewsConfig, scaling: LogScaling, draws: SampleRng
) -> tuple[Views, Tensor]:
    """One global view for each branch, cut alike so that their cells match.

    Also the (batch, 2, size, size) log images behind them, with no filter and no shift.
    """
    intensity = _intensity(batch, draws, config)
    teacher = _despeckled(batch.channel(intensity.shape[1] - 1), intensity[:, -1:], config)
    layers = torch.cat([intensity[:, :1].sqrt(), intensity[:, -1:].sqrt(), teacher], 1)
    images = scaling(crop(layers, config.global_size, draws, config, batch.azimuth_axis))
    return Views(images[:, 2:], {"global 1": _shifted(images[:, :1], draws, config)}), images[:, :2]


def thumbnails(batch: Batch, config: ViewsConfig, scaling: LogScaling, side: int) -> Tensor:
    """(variants, batch, features): each central log image, reduced and less its mean, then the
    mirror images of it that `config.flip` allows.
    """
    if config.teacher_channel == "other":
        batch = batch.channel(1)
    start = (batch.pixels.shape[-1] - config.global_size) // 2
    centre = slice(start, start + config.global_size)
    small = F.adaptive_avg_pool2d(scaling(magnitude(batch.pixels[..., centre, centre])), side)
    small = small - small.mean((1, 2, 3), keepdim=True)
    if config.flip == "azimuth":
        mirrored = small
        for axis in (0, 1):
            flips = torch.as_tensor(
                may_flip(config.flip, axis, batch.azimuth_axis), device=small.device
            )
            mirrored = torch.where(flips.view(-1, 1, 1, 1), small.flip(2 + axis), mirrored)
        return torch.stack([small, mirrored]).flatten(2)
    axes = {"none": [], "rows": [[2]], "cols": [[3]], "both": [[2], [3], [2, 3]]}[config.flip]
    return torch.stack([small, *(small.flip(axis) for axis in axes)]).flatten(2)
