"""The multilayer perceptron of projection heads."""

import itertools
from collections.abc import Sequence

from torch import nn

from sarforge.nets.layers.batch_norm import GlobalBatchNorm


def mlp(widths: Sequence[int]) -> nn.Sequential:
    """From `widths[0]` to `widths[-1]`, with batch norm on hidden layers."""
    layers = nn.Sequential()
    for inputs, outputs in itertools.pairwise(widths[:-1]):
        layers.extend([nn.Linear(inputs, outputs, bias=False), GlobalBatchNorm(outputs), nn.GELU()])
    if len(widths) > 1:
        layers.append(nn.Linear(widths[-2], widths[-1]))
    return layers
