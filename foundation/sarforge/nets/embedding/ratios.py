"""How an image's polarisations or dates differ from one another, as a part of an embedding."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.nets.embedding.neck import centre_rectangle
from sarforge.signal.scaling import LogScaling

_CELL, _UNIT_DB = 8, 6.0


def channel_ratios(image: Tensor, scaling: LogScaling) -> Tensor:
    """(batch, 2 × channels) of a log image: how far each channel lies over their mean, and under.

    Both are means over cells of 8² pixels, so a change in part of the image shows. The vector is 0
    for equal channels, and has length 1 where half of four are 6 dB over the others.
    """
    rows, cols = ((side + _CELL - 1) // _CELL * _CELL for side in image.shape[2:])
    cells = (
        F.avg_pool2d(centre_rectangle(image, rows, cols), _CELL)
        * (scaling.floor_db + scaling.ceiling_db)
        / _UNIT_DB
    )
    gaps = cells - cells.mean(1, keepdim=True)
    return torch.cat([gaps.clamp_min(0), (-gaps).clamp_min(0)], 1).mean((2, 3))
