import torch
import torch.nn.functional as F
from torch import nn

from sarforge.nets.layers.upsampling import conv_after_upsampling


def joined(coarse, image):
    return torch.cat([F.interpolate(coarse, scale_factor=2), image], 1)


def test_a_folded_convolution_equals_upsampling_first():
    torch.manual_seed(0)
    layer = nn.Conv2d(5, 4, 3, padding=1)
    coarse, skip = torch.randn(2, 3, 3, 5), torch.randn(2, 2, 6, 10)
    expected = layer(joined(coarse, skip))
    torch.testing.assert_close(conv_after_upsampling(layer, coarse, skip), expected)
