"""`sarforge.data.preprocess` as a layer, for a model that takes raw pixels as a tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sarforge.data.levels import MAX_GROUND_DB, LevelRequest
from sarforge.data.nearest_level import nearest_level
from sarforge.data.preprocess import Preprocessor
from sarforge.errors import ConfigError, DataError
from sarforge.io.nodata import BORDER_RUN, MAX_AMPLITUDE, filled, zero_border
from sarforge.io.values import FILL_VALUES, NEGLIGIBLE_SHARE
from sarforge.signal.condition import condition
from sarforge.signal.scaling import level_of

_GIVE_A_LEVEL = (
    "so a patch of water will look as bright as land. Give the level: a training sensor's name, "
    'the level of a typical scene, or the "level" of a ShardDataset\'s batch.'
)


def _is_eager() -> bool:
    """False while a graph is being recorded, which cannot branch on the values of pixels."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing())


def _rotated(real: Tensor, imaginary: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cosine, sine = angle.cos(), angle.sin()
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


def centred(real: Tensor, imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """`signal.spectrum`'s centring of both axes, on (batch, channels, rows, cols) parts."""
    rows, cols = real.shape[2:]
    for step, positions in ((cols, torch.arange(rows)[:, None]), (1, torch.arange(cols))):
        amplitude = torch.sqrt(real**2 + imaginary**2).clamp_min(1e-18)
        x, y = ((part / amplitude).flatten(1) for part in (real, imaginary))
        # In float64, since an error in the frequency grows along the axis.
        dot = (x[:, :-step] * x[:, step:] + y[:, :-step] * y[:, step:]).double().sum(1).float()
        cross = (x[:, :-step] * y[:, step:] - y[:, :-step] * x[:, step:]).double().sum(1).float()
        # ONNX's atan2 divides, and an empty tile has nothing to divide by.
        frequency = torch.atan2(cross, torch.where(dot == 0, 1e-9, dot))
        real, imaginary = _rotated(real, imaginary, -frequency[:, None, None, None] * positions)
    return real, imaginary


@torch.compiler.disable
def _conditioned(real: Tensor, imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """`signal.condition` of each image. It runs in NumPy, so no gradient reaches the pixels."""
    images = torch.complex(real, imaginary).numpy(force=True)
    pixels = torch.from_numpy(np.stack([condition(image) for image in images])).to(real.device)
    return pixels.real, pixels.imag


def _plane_like(images: Tensor, dtype: torch.dtype) -> Tensor:
    return images.new_empty(images.shape[0], 1, *images.shape[2:], dtype=dtype)


def _validity(amplitude: Tensor) -> Tensor:
    """(batch, 1, rows, cols), by the rule of `io.nodata.valid_pixels`."""
    valid = (~(amplitude <= MAX_AMPLITUDE)).sum(1, keepdim=True) == 0
    peak = torch.where(valid, amplitude, 0).amax(1, keepdim=True)
    if _is_eager() and (valid & (peak == 0)).sum((1, 2, 3)).max() < BORDER_RUN:
        return valid
    return valid & ~zero_border(peak, valid)


def _is_compiled() -> bool:
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


# torch.compile calls these two operators without looking inside. Otherwise it would spend minutes
# on their sorts and shifts, and then run them on every batch, though most have no nodata.
_OPAQUE: dict[str, Any] = {"mutates_args": (), "tags": (torch.Tag.cudagraph_unsafe,)}


@torch.library.custom_op("sarforge::validity", **_OPAQUE)
def _opaque_validity(amplitude: Tensor) -> Tensor:
    return _plane_like(amplitude, torch.bool).copy_(_validity(amplitude))


@torch.library.custom_op("sarforge::fill_sources", **_OPAQUE)
def _fill_sources(valid: Tensor) -> Tensor:
    """For each pixel, the place in its flattened image of the pixel whose value it takes."""
    places = torch.arange(valid[0].numel(), device=valid.device).view(valid[0].shape)
    places = places.expand_as(valid)
    return _plane_like(valid, torch.int64).copy_(places if valid.all() else filled(places, valid))


_opaque_validity.register_fake(lambda amplitude: _plane_like(amplitude, torch.bool))
_fill_sources.register_fake(lambda valid: _plane_like(valid, torch.int64))


def _filled(planes: Tensor, valid: Tensor) -> Tensor:
    if _is_compiled():
        sources = _fill_sources(valid).expand_as(planes)
        return planes.flatten(2).gather(2, sources.flatten(2)).view(planes.shape)
    return planes if _is_eager() and valid.all() else filled(planes, valid)


def _amplitude(values: Tensor) -> Tensor:
    """Real pixels, with NaN for the usual fill values. Raises if they cannot be amplitudes."""
    for fill in FILL_VALUES:
        values = torch.where(values == fill, torch.nan, values)
    if _is_eager():
        negative = ((values < 0) & (values >= -MAX_AMPLITUDE)).float().mean((2, 3)).max()
        if negative > NEGLIGIBLE_SHARE:
            raise DataError(
                f"{float(negative):.0%} of an image's values are negative, so they are not linear "
                "amplitudes. Do not normalise them, and convert decibels with 10 ** (db / 20)."
            )
    return values.abs()


class InputLayer(nn.Module):
    """Finds nodata, divides by the level and fills nodata, in operations that ONNX has.

    Unless the level is "pooled", each image of a batch gets the level that it would get in a call
    of its own. Complex pixels have their spectrum centred. With `conditions` they get all of
    `signal.condition` instead, which ONNX cannot express.
    """

    def __init__(
        self, preprocessor: Preprocessor, level: LevelRequest = None, conditions: bool = False
    ) -> None:
        super().__init__()
        self.preprocessor, self.request, self.conditions = preprocessor, level, conditions
        self.levels, self.is_fixed = self._known_levels(level)

    def _known_levels(self, request: LevelRequest) -> tuple[tuple[float, ...], bool]:
        """The levels that an image may get, and whether it gets the nearest however far that is."""
        known, is_fixed = self.preprocessor.levels.options(request)
        return tuple(known.values()), is_fixed

    @property
    def description(self) -> str:
        known = " or ".join(f"{level:.6g}" for level in self.levels)
        if self.is_fixed or not known:
            return known or ("the batch's own" if self.request == "pooled" else "each image's own")
        return f"{known}; or an image's own, if that is over {MAX_GROUND_DB:g} dB away"

    @torch.compiler.assume_constant_result  # so a compiled model warns while it is compiled
    def _warn(self, cause: str) -> bool:
        self.preprocessor.warn(f"{cause} It is divided by its own level, {_GIVE_A_LEVEL}")
        return True

    def _level(self, amplitude: Tensor, request: LevelRequest | Tensor) -> Tensor:
        shape = (amplitude.shape[0], 1, 1, 1)
        if isinstance(request, Tensor):
            level = request.to(amplitude).reshape(-1, 1, 1, 1)
            is_unusable = _is_eager() and not ((level > 0) & level.isfinite()).all()
            if is_unusable or level.shape[0] not in (1, shape[0]):
                raise ConfigError("level: give one positive amplitude, or one for each image.")
            return level.expand(shape)
        levels, is_fixed = self._known_levels(request)
        if is_fixed and len(levels) == 1:
            return amplitude.new_full(shape, levels[0])
        if request == "pooled":
            return level_of(amplitude.flatten(0, 1)[None].double()).float().expand(shape)
        own = level_of(amplitude.double()).float()
        if not levels:
            if request != "own":
                self._warn("The model cannot tell an image's gain.")
            return own
        level, is_known = nearest_level(own, levels, is_fixed)
        if _is_eager() and ((is_known.flatten() == 0) & (amplitude.amax((1, 2, 3)) > 0)).any():
            self._warn(f"An image is over {MAX_GROUND_DB:g} dB from the training level.")
        return level

    def forward(
        self, real: Tensor, imaginary: Tensor | None = None, level: LevelRequest | Tensor = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From (batch, channels, rows, cols) amplitude, or the two parts of complex pixels.

        Gives the network's pixels, (batch, 1, rows, cols) validity and (batch, 1, 1, 1) levels.
        `level` replaces the layer's own for this call, and may be a tensor with one for each image.
        """
        amplitude = _amplitude(real) if imaginary is None else torch.sqrt(real**2 + imaginary**2)
        valid = (_opaque_validity if _is_compiled() else _validity)(amplitude.detach())
        amplitude = torch.where(valid, amplitude, 0)
        divisor = self._level(amplitude.detach(), self.request if level is None else level)
        if imaginary is None:
            planes = amplitude / divisor
        else:
            parts = torch.where(valid, real, 0), torch.where(valid, imaginary, 0)
            if self.conditions:
                planes = torch.cat(_conditioned(*parts), 1) / divisor
            else:
                planes = torch.cat(centred(parts[0] / divisor, parts[1] / divisor), 1)
        planes = _filled(planes, valid)
        return planes if imaginary is None else torch.complex(*planes.chunk(2, 1)), valid, divisor
