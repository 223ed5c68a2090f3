"""A 3×3 convolution of a nearest-neighbour upsampled map, without upsampling it."""

import torch.nn.functional as F
from torch import Tensor, nn


def conv_after_upsampling(layer: nn.Conv2d, coarse: Tensor, skip: Tensor) -> Tensor:
    """`layer(cat([upsample(coarse, 2), skip], 1))`, with 4 products a pixel for `coarse`, not 9.

    Upsampling spreads each cell over 2×2 pixels. That box and the 3×3 kernel make one 4×4 kernel,
    which a transposed convolution applies straight to the cells.
    """
    for_coarse, for_skip = layer.weight.split([coarse.shape[1], skip.shape[1]], dim=1)
    kernel = F.pad(for_coarse.transpose(0, 1).flip(2, 3), (1, 1, 1, 1))
    kernel = kernel[:, :, 1:] + kernel[:, :, :-1]
    kernel = kernel[..., 1:] + kernel[..., :-1]
    upsampled = F.conv_transpose2d(coarse, kernel, stride=2, padding=1)
    return upsampled.add_(F.conv2d(skip, for_skip, layer.bias, padding=1))
