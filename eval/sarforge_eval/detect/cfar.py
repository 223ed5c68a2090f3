"""The control without a network: a two-parameter CFAR detector, tuned on the labelled images.

A pixel of the smoothed amplitude is detected if it exceeds the mean of a surrounding ring by some
number of the ring's standard deviations. Each connected group of such pixels is one target.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sarforge.io.boxes import Boxes
from sarforge_eval.detect.data import Sample
from sarforge_eval.detect.scoring import match

_SMOOTHING = (1 / 24, 1 / 12)
_GUARDS = (2, 5)
"""Like the smoothing, in units of the median target's longer side."""
_DEVIATIONS = (2, 3, 4.5, 7)
_TRIMS = (0, 0.35)
_MOST_TUNED_ON, _MOST_GROUPS = 40, 300


class Cfar(NamedTuple):
    """One setting of the detector."""

    sigma: float
    """Of the Gaussian that smooths the amplitude, in pixels."""
    guard: int
    """The side of the square that the ring surrounds. The ring's own is twice this."""
    deviations: float
    trim: float
    """A box leaves out the pixels under this share of its target's peak, such as sidelobes."""
    least_area: float
    label: int
    """It cannot tell classes apart, and gives all targets the commonest."""

    def contrast(self, sample: Sample) -> np.ndarray:
        """(rows, cols), in standard deviations of each pixel's ring. Nodata is in no ring."""
        valid = sample.image.validity()
        amplitude = np.abs(sample.image.linear(valid)).mean(0)
        smooth = ndimage.gaussian_filter(amplitude / (amplitude.mean() or 1), self.sigma) * valid

        def ring_sum(values: np.ndarray) -> np.ndarray:
            outer, inner = (
                side**2 * ndimage.uniform_filter(values.astype(float), side, mode="constant")
                for side in (2 * self.guard + 1, self.guard)
            )
            return outer - inner

        count = np.maximum(ring_sum(valid), 1)
        mean, square = ring_sum(smooth) / count, ring_sum(smooth**2) / count
        return valid * (smooth - mean) / np.sqrt(np.maximum(square - mean**2, 1e-6))

    def boxes(self, contrast: np.ndarray) -> Boxes:
        groups, _ = ndimage.label(contrast > self.deviations, np.ones((3, 3)))
        areas, windows = np.bincount(groups.ravel())[1:], ndimage.find_objects(groups)
        corners, peaks = [], []
        for index in np.argsort(-areas)[: min((areas >= self.least_area).sum(), _MOST_GROUPS)]:
            down, across = windows[index]
            own = contrast[down, across] * (groups[down, across] == index + 1)
            rows, cols = np.nonzero(own > self.trim * own.max())
            rows, cols = rows + down.start, cols + across.start
            corners.append((cols.min(), rows.min(), cols.max() + 1, rows.max() + 1))
            peaks.append(own.max())
        return Boxes.of(corners, self.label, 1 - 1 / np.array(peaks, float))

    def detect(self, sample: Sample) -> Boxes:
        return self.boxes(self.contrast(sample))


def tuned_cfar(samples: Sequence[Sample], classes: int) -> Cfar:
    """The settings, of 32, with the best AP50 on the first labelled images."""
    targets = Boxes.joined([sample.boxes[sample.boxes.counted] for sample in samples])
    side, least_area = np.median(targets.sizes.max(1)), np.percentile(targets.sizes.prod(1), 5) / 4
    label, samples = int(np.bincount(targets.classes).argmax()), samples[:_MOST_TUNED_ON]
    scores = {}
    for smoothing, guard in product(_SMOOTHING, _GUARDS):
        plain = Cfar(smoothing * side, int(guard * side) | 1, 0, 0, least_area, label)
        contrasts = [plain.contrast(sample) for sample in samples]
        for deviations, trim in product(_DEVIATIONS, _TRIMS):
            cfar = plain._replace(deviations=deviations, trim=trim)
            matches = match([*map(cfar.boxes, contrasts)], [s.boxes for s in samples], classes)
            scores[cfar] = matches.average_precisions()["ap50"]
    return max(scores, key=scores.__getitem__)
