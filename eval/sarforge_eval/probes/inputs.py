"""The image as the controls and heads that have no model see it."""

import torch
from torch import Tensor

from sarforge.data.preprocess import measure
from sarforge.io.image import SarImage
from sarforge.signal.scaling import LogScaling


def log_amplitude(image: SarImage, level: float) -> Tensor:
    """(channels, rows, cols), oriented and with nodata filled. The level is at 1/3."""
    return LogScaling()(torch.from_numpy(measure(image, conditioned=False).levelled(level)))
