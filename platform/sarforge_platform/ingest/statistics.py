"""A sensor's statistics, as sums that add up over tiles, jobs and ingests."""

import itertools
from collections import Counter
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from sarforge.data.shards.sample import UNLABELLED, Sample
from sarforge.signal.level import LevelSum
from sarforge_platform.ingest.survey import SceneInfo


class Tally(BaseModel):
    """Counts and sums over samples, which add up across jobs and ingests."""

    scenes: int = 0
    samples: int = 0
    empty_tiles: int = 0
    channels: int = 0
    pixels: int = 0
    """Non-zero values, over all channels."""
    log_amplitude: float = 0.0
    intensity: float = 0.0
    leak_tiles: float = 0.0
    leaks: list[float] = []
    """Sums over `leak_tiles`: azimuth and range as stored, then both as written."""
    class_pixels: list[int] = []
    height_pixels: int = 0
    height_m: float = 0.0
    shapes: dict[str, int] = {}
    polarisations: dict[str, int] = {}
    chip_classes: dict[str, int] = {}
    range_axes: dict[str, int] = {}
    spaced_samples: int = 0
    log_spacing: list[float] = []
    """Sums over the `spaced_samples`, whose products state it: between rows and columns."""
    look_sides: dict[str, int] = {}
    near_ranges: dict[str, int] = {}
    labels_at_nodata: int = 0

    def add(self, other: "Tally") -> None:
        for name, value in other:
            own = getattr(self, name)
            if isinstance(value, dict):
                value = dict(sorted((Counter(own) + Counter(value)).items()))
            elif isinstance(value, list):
                value = [a + b for a, b in itertools.zip_longest(own, value, fillvalue=0)]
            else:
                value = max(own, value) if name == "channels" else own + value
            setattr(self, name, value)

    def count(
        self,
        sample: Sample,
        amplitude: np.ndarray,
        own: tuple[slice, ...] = (),
        range_axis: str | None = None,
    ) -> None:
        """Add one sample. `amplitude` is that of its pixels before conditioning.

        Pixels count only in the rows and columns `own`, which no other sample has counted.
        """
        amplitude = amplitude[:, *own]
        level = LevelSum.of(amplitude)
        self.samples += 1
        self.channels = max(self.channels, len(amplitude))
        self.pixels += level.pixels
        self.log_amplitude += level.log_amplitude
        self.intensity += float(np.square(amplitude).sum(dtype=np.float64))
        for counts, key in (
            (self.shapes, "×".join(map(str, sample.pixels.shape[1:]))),
            (self.polarisations, "+".join(sample.polarisations)),
            (self.chip_classes, sample.class_name),
            (self.range_axes, range_axis),
        ):
            if key:
                counts[key] = counts.get(key, 0) + 1
        if sample.mask is not None:
            mask = sample.mask[own]
            self.add(Tally(class_pixels=np.bincount(mask[mask != UNLABELLED]).tolist()))
        if sample.height is not None:
            self.height_pixels += int(np.isfinite(sample.height[own]).sum())
            self.height_m += float(np.nansum(sample.height[own], dtype=np.float64))

    def count_geometry(self, scene: SceneInfo) -> None:
        """For all the samples counted so far, which are of one scene."""
        if not self.samples:
            return
        if scene.spacing:
            self.spaced_samples = self.samples
            self.log_spacing = (self.samples * np.log(scene.spacing)).tolist()
        self.look_sides = {scene.look_side: self.samples} if scene.look_side else {}
        self.near_ranges = {scene.near_range: self.samples} if scene.near_range else {}

    def count_leaks(self, leaks: tuple[float, ...], tiles: float) -> None:
        sums = itertools.zip_longest(self.leaks, leaks, fillvalue=0.0)
        self.leaks = [total + tiles * leak for total, leak in sums]
        self.leak_tiles += tiles

    @property
    def level(self) -> float:
        return LevelSum(self.log_amplitude, self.pixels).level

    @property
    def commonest_polarisations(self) -> tuple[str, ...]:
        names = max(self.polarisations, key=self.polarisations.__getitem__, default="")
        return tuple(filter(None, names.split("+")))

    @property
    def range_axis(self) -> Literal["rows", "cols"] | None:
        """Known only if every sample has the same."""
        axes: tuple[Literal["rows", "cols"], ...] = ("rows", "cols")
        return next((axis for axis in axes if self.range_axes.get(axis) == self.samples), None)

    @property
    def spacing(self) -> tuple[float, float] | None:
        """The geometric mean, to four figures. Known only if most samples have one."""
        if 2 * self.spaced_samples <= self.samples:
            return None
        rows, cols = np.exp(np.divide(self.log_spacing, self.spaced_samples))
        return float(f"{rows:.4g}"), float(f"{cols:.4g}")

    @property
    def leak(self) -> float | None:
        return max(self.leaks[2:]) / self.leak_tiles if self.leak_tiles else None

    def statistics(self) -> dict[str, Any]:
        """What the manifest shows, and the sums from which a later ingest goes on."""
        shown = {"scenes", "samples", "empty_tiles", "shapes", "polarisations", "chip_classes"}
        shown |= {"look_sides", "near_ranges"}
        return {
            **self.model_dump(include=shown),
            "mean_intensity": self.intensity / max(self.pixels, 1),
            "leak_as_stored": max(self.leaks[:2]) / self.leak_tiles if self.leak_tiles else None,
            "mean_height_m": self.height_m / self.height_pixels if self.height_pixels else None,
            "sums": self.model_dump(exclude=shown),
        }

    @classmethod
    def from_statistics(cls, statistics: dict[str, Any]) -> "Tally":
        return cls.model_validate(statistics | statistics.get("sums", {}))
