"""An anchor-free detection head: a score for each class, and a box, in every cell of 4×4 pixels.

As in FCOS (Tian et al., 2019), a cell gives its distances to the four edges of its box. Checkpoints
hold these layers, so a head that computes something else needs a name of its own.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.core.precision import without_autocast

WIDTHS = {4: 48, 8: 64, 16: 96, 32: 96}
"""The head's features at each of its strides."""
STRIDE, MULTIPLE = min(WIDTHS), max(WIDTHS)
_STEM_WIDTH = 16
_FIRST_SCORE = 0.01
_FIRST_REACH, _MAX_REACH = 10.0, 1024.0
"""Pixels from a cell to an edge of its box."""


def head_stride(stride: int) -> int:
    """The stride at which the head takes in a backbone's map."""
    return min(WIDTHS, key=lambda own: abs(math.log(own / stride)))


def cell_centres(maps: Tensor) -> Tensor:
    """(2, rows, cols): the column and row, in pixels, of each cell of one of the head's outputs."""
    rows, cols = ((torch.arange(n, device=maps.device) + 0.5) * STRIDE for n in maps.shape[-2:])
    return torch.stack(torch.meshgrid(rows, cols, indexing="ij")[::-1])


def _layer(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class BoxHead(nn.Module):
    """A small U-Net on the log image, which takes in the backbone's maps on its way down.

    The image gives it sharp edges where the backbone's maps are coarse. Its own stride of 32 lets
    it see a target of 300 pixels whole where the backbone is shallow.
    """

    def __init__(self, features: Mapping[int, int], channels: int, classes: int) -> None:
        """`features` is the width of the backbone's maps at some of the strides in `WIDTHS`."""
        super().__init__()
        widths = list(WIDTHS.values())
        self.stem = _layer(channels, _STEM_WIDTH, 4, 2)
        self.down = nn.ModuleList(_layer(*pair, 4, 2) for pair in pairwise([_STEM_WIDTH, *widths]))
        self.lateral = nn.ModuleDict(
            {
                str(stride): nn.Sequential(
                    nn.BatchNorm2d(width, affine=False), _layer(width, WIDTHS[stride], 1)
                )
                for stride, width in features.items()
            }
        )
        self.mix = nn.ModuleList(_layer(width, width) for width in widths[1:])
        self.narrow = nn.ModuleList(_layer(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(_layer(width, width) for width in widths[:-1])
        self.tower = _layer(widths[0], widths[0])
        self.scores, self.reach = nn.Conv2d(widths[0], classes, 1), nn.Conv2d(widths[0], 4, 1)
        for output in (self.scores, self.reach):
            nn.init.normal_(output.weight, std=0.01)

    def forward(self, maps: Mapping[int, Tensor], image: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, classes, rows / 4, cols / 4) logits, and (batch, 4, ...) corners in pixels.

        `image` is from `head_image`, and its sides are multiples of `MULTIPLE`.
        """
        cells, skipped = self.stem(image), []
        for index, stride in enumerate(WIDTHS):
            cells = self.down[index](cells)
            if stride in maps:
                cells = cells + self.lateral[str(stride)](maps[stride])
            if index:
                cells = cells + self.mix[index - 1](cells)
            skipped.append(cells)
        for index in reversed(range(len(self.up))):
            coarse = F.interpolate(self.narrow[index](cells), scale_factor=2.0)
            cells = self.up[index](skipped[index] + coarse)
        cells = self.tower(cells).float()
        with without_autocast(cells.device):  # bfloat16 would round an edge by a pixel
            logits = self.scores(cells) + math.log(_FIRST_SCORE / (1 - _FIRST_SCORE))
            reach = (self.reach(cells) + math.log(_FIRST_REACH)).clamp(max=math.log(_MAX_REACH))
        centres, reach = cell_centres(cells), reach.exp()
        return logits, torch.cat([centres - reach[:, :2], centres + reach[:, 2:]], 1)
