"""`sarforge.data.preprocess` as a layer, for a model that takes raw pixels as a tensor."""

import torch
from torch import Tensor, nn

from sarforge.data.levels import MAX_GROUND_DB, LevelRequest
from sarforge.data.preprocess import Preprocessor
from sarforge.io.nodata import MAX_AMPLITUDE, filled, zero_border
from sarforge.signal.scaling import level_of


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


class InputLayer(nn.Module):
    """Finds nodata, divides by the level and fills nodata, in operations that ONNX has.

    Each image of a batch gets the level that it would get in a call of its own.
    """

    sensor_levels: Tensor

    def __init__(self, preprocessor: Preprocessor, level: LevelRequest = None) -> None:
        super().__init__()
        rule = preprocessor.levels
        given = rule.given(level)
        if given:
            levels = [given.value]
        elif level in ("own", "pooled"):
            levels = []
        else:
            levels = [*(rule.sensors if level == "training" else rule.candidates).values()]
        self.levels = tuple(levels)
        self.is_fixed = given is not None or level == "training"
        """True if an image gets the nearest of `levels`, however far its own is from that."""
        self.register_buffer("sensor_levels", torch.tensor(levels), persistent=False)
        if not levels and level in (None, "auto") and rule.sensors:
            preprocessor.warn(
                "The model knows several gains, so each image will be divided by its own level, "
                "and a crop will differ from its scene. Give the level: a training sensor's name, "
                "or the level of a typical scene."
            )

    @property
    def description(self) -> str:
        known = " or ".join(f"{level:.6g}" for level in self.levels)
        if self.is_fixed or not known:
            return known or "each image's own"
        return f"{known}; or an image's own, if that is over {MAX_GROUND_DB:g} dB away"

    def _level(self, amplitude: Tensor) -> Tensor:
        own = level_of(amplitude.double()).float()
        if not self.levels:
            return own
        offsets_db = 20 * torch.log10(own.flatten(1) / self.sensor_levels).abs()
        offset_db, nearest = offsets_db.min(1)
        is_near = (offset_db <= MAX_GROUND_DB) | self.is_fixed
        return torch.where(is_near, self.sensor_levels[nearest], own.flatten()).view_as(own)

    def forward(
        self, real: Tensor, imaginary: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From (batch, channels, rows, cols) amplitude, or the two parts of complex pixels.

        Gives the network's pixels, (batch, 1, rows, cols) validity and (batch, 1, 1, 1) levels.
        """
        parts = [real.abs()] if imaginary is None else [real, imaginary]
        amplitude = parts[0] if imaginary is None else torch.sqrt(real**2 + imaginary**2)
        valid = (~(amplitude <= MAX_AMPLITUDE)).sum(1, keepdim=True) == 0
        valid = valid & ~zero_border(torch.where(valid, amplitude, 0).amax(1, keepdim=True), valid)
        level = self._level(torch.where(valid, amplitude, 0))
        parts = [torch.where(valid, part, 0) / level for part in parts]
        if imaginary is None:
            return filled(parts[0], valid), valid, level
        real, imaginary = filled(torch.cat(centred(*parts), 1), valid).chunk(2, 1)
        return torch.complex(real, imaginary), valid, level
