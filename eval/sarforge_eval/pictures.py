"""Radar images and maps as 8-bit RGB pictures."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from sarforge.outputs.class_table import class_colour as class_colour
from sarforge_eval.results import Panel

MAX_SIDE = 512


def grey(intensity: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """(channels, rows, cols) intensity in dB, stretched as suits `like`, or else itself."""
    power, reference = intensity.mean(0), (intensity if like is None else like).mean(0)
    positive = reference[reference > 0]
    low, high = np.log(np.percentile(positive, [3, 99.7])) if positive.size else (0, 1)
    return shaded(np.log(np.maximum(power, 1e-30)), low, high, "gray")


def shaded(values: np.ndarray, low: float, high: float, colours: str = "viridis") -> np.ndarray:
    """NaN is black."""
    from matplotlib import colormaps

    return colormaps[colours]((values - low) / (high - low or 1), bytes=True)[..., :3]


def coloured(mask: np.ndarray) -> np.ndarray:
    """Unlabelled pixels are black."""
    table = [*(list(bytes.fromhex(class_colour(index)[1:])) for index in range(255)), [0, 0, 0]]
    return np.array(table, np.uint8)[mask]


def png(picture: np.ndarray) -> bytes:
    """A (rows, cols, 3) picture's file, shrunk to `MAX_SIDE` if it is larger."""
    image = Image.fromarray(np.ascontiguousarray(picture))
    image.thumbnail((MAX_SIDE, MAX_SIDE))
    if (picture == picture[..., :1]).all():
        image = image.convert("L")
    image.save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def as_panels(rows: Sequence[Mapping[str, np.ndarray]]) -> tuple[list[Panel], dict[str, bytes]]:
    """Panels and their files, from rows of titled pictures."""
    panels, files = [], {}
    for row, pictures in enumerate(rows):
        for column, (title, picture) in enumerate(pictures.items()):
            panels.append(Panel(file=f"panel-{row}-{column}.png", title=title, row=row))
            files[panels[-1].file] = png(picture)
    return panels, files
