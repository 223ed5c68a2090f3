"""Whether despeckling has kept an image's mean intensity.

A model that reads amplitude takes speckle that is coarser than it knows for texture, and dims it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from sarforge.data.tiling import Maps
from sarforge.io.image import Window
from sarforge.io.scene import Scene
from sarforge.nets.base import Network

TOLERANCE = 0.03
_COMPARED_PIXELS = 2**24


def gain_warning(gain: float) -> str:
    """For the mean estimate over the mean intensity; empty if that is near enough to 1."""
    if not abs(gain - 1) > TOLERANCE:
        return ""
    return (
        f"Despeckling {'dims' if gain < 1 else 'brightens'} the mean intensity by "
        f"{abs(gain - 1):.0%}. Its speckle may be unlike what the model learned from. Measure "
        "backscatter on the input, and not on the result."
    )


class MeanCheck:
    """Compares the reflectivity that a network estimates from amplitude with its scene.

    Of a large scene, an even sample of the blocks is read again.
    """

    def __init__(self, network: Network, scene: Scene) -> None:
        self._scene = scene
        self._applies = not (network.reads_phase or scene.noise_is_pending)
        self._sums = np.zeros((2, scene.shape[0]))

    def comparing(self, blocks: Iterable[tuple[Window, Maps]]) -> Iterator[tuple[Window, Maps]]:
        """The same blocks, each counted as it passes."""
        share, due = _COMPARED_PIXELS / (self._scene.shape[1] * self._scene.shape[2]), 1.0
        for window, maps in blocks:
            if self._applies and "reflectivity" in maps and (due := due + share) >= 1:
                due %= 1
                self._count(self._scene.read(window).intensity(), maps["reflectivity"])
            yield window, maps

    def _count(self, intensity: np.ndarray, reflectivity: np.ndarray) -> None:
        if intensity.shape == reflectivity.shape:
            measured = (intensity > 0) & np.isfinite(reflectivity)
            self._sums += [x.sum((1, 2), float, where=measured) for x in (reflectivity, intensity)]

    @property
    def warning(self) -> str:
        """About the channel that has changed most; empty if all have kept their mean."""
        gains = [estimate / given for estimate, given in self._sums.T if given]
        return gain_warning(max(gains, key=lambda gain: abs(gain - 1), default=1.0))
