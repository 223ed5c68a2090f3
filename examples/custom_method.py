"""A pretraining method in a file of your own: fill in hidden blocks of the log image.

custom_method.yaml names this class. From this folder:

    sarforge pretrain custom_method.yaml --data SHARDS --out RUN
    ray job submit --working-dir . -- sarforge pretrain custom_method.yaml --data URI --out URI
"""

import torch.nn.functional as F
from pydantic import Field
from torch import nn

from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.errors import DataError
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.nets.backbones.convnet import ConvNet, ConvNetConfig


class InpaintingConfig(MethodConfig):
    """Each field is a key of the recipe, and can be overridden as in `method.hidden=0.3`."""

    network: ConvNetConfig = ConvNetConfig(widths=(16, 32, 64, 64))
    hidden: float = Field(0.4, gt=0, lt=1)
    """The share of the blocks that the network is not shown."""


class Inpainting(Method):
    """Written for one device. The trainer adds workers, precision, checkpoints and logs."""

    Config = InpaintingConfig
    centres_chips = False  # patches come from every part of a sample

    def __init__(self, config: InpaintingConfig, data: DataSummary) -> None:
        super().__init__()
        self.config, self.network = config, ConvNet(config.network)
        self.block = self.network.strides[-1]
        if data.patch % self.block:
            raise DataError(f"data.patch must be a multiple of {self.block}.")
        self.head = nn.Conv2d(config.network.widths[-1], config.network.channels, 3, padding=1)

    def forward(self, batch: Batch) -> Losses:
        """`batch.pixels` is (batch, channels, patch, patch), already divided by its level."""
        cells = batch.pixels.shape[-1] // self.block
        # Numbers from the samples' own keys are the same on any worker, and in a resumed run.
        hidden = SampleRng(batch.keys).chance(self.config.hidden, 1, cells, cells).float()
        shown = batch.pixels.abs() * F.interpolate(1 - hidden, scale_factor=self.block)
        predicted = self.head(self.network(shown)[-1])
        # A block's mean is the target, since nothing can predict its speckle.
        target = F.avg_pool2d(self.config.network.scaling(batch.pixels), self.block)
        counted = hidden * F.avg_pool2d(batch.valid[:, None].float(), self.block)
        return Losses({"inpainting": ((predicted - target) ** 2 * counted).mean()})

    def frozen(self) -> ConvNet:
        """The checkpoint holds a built-in network, so it loads without this file."""
        return self.network
