"""LANet as Cheng et al. use it on SAR images, and the FCN+SE that they compare it with."""

import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.nets.dense.segmenter import Segmenter, SegmenterConfig, conv_block, resized

_LOW = 1
"""The place of the low-level map, at stride 4, among the backbone's."""


class Attention(nn.Module):
    """X + X × sigmoid(up(relu(down(z)))), where z is a guiding map's mean over each patch.

    A map that guides itself gives patch attention, and a deeper guide gives fusion attention.
    With `window` None the patch is the whole image, as in squeeze-and-excitation.
    """

    def __init__(self, guide_width: int, width: int, window: int | None) -> None:
        super().__init__()
        self.window = window
        """Side of a patch, in cells of the guide."""
        hidden = max(guide_width // 8, 4)
        self.down, self.up = nn.Conv2d(guide_width, hidden, 1), nn.Conv2d(hidden, width, 1)

    def forward(self, features: Tensor, guide: Tensor) -> Tensor:
        if self.window is None:
            return features + features * self._gate(guide.mean((2, 3), keepdim=True))
        rows, cols = features.shape[2:]
        gate = self._gate(F.avg_pool2d(guide, self.window, ceil_mode=True))
        factor = self.window * int(rows // guide.shape[2])
        gate = F.interpolate(gate, scale_factor=factor, mode="bilinear")
        return features + features * gate[..., :rows, :cols]

    def _gate(self, descriptors: Tensor) -> Tensor:
        return self.up(F.relu(self.down(descriptors))).sigmoid()


class FcnSe(Segmenter):
    """A low and a high level, each with attention and a classifier. Their logits are added."""

    def __init__(self, config: SegmenterConfig) -> None:
        super().__init__(config)
        low, high = config.width, 2 * config.width
        self.low, self.high = conv_block(self.widths[_LOW], low), conv_block(self.widths[-1], high)
        self.low_attention = Attention(low, low, self.window(self.strides[_LOW]))
        self.high_attention = Attention(high, high, self.window(self.strides[-1]))
        self.low_classifier = nn.Conv2d(low, config.classes, 1)
        self.high_classifier = nn.Conv2d(high, config.classes, 1)

    def window(self, stride: int) -> int | None:
        return None

    def refined(self, maps: list[Tensor]) -> list[Tensor]:
        stem, low, *middle, high = maps
        low, high = self.low(low), self.high(high)
        return [stem, self.low_attention(low, low), *middle, self.high_attention(high, high)]

    def coarse_logits(self, maps: list[Tensor]) -> Tensor:
        _, low, *_, high = self.refined(maps)
        return self.low_classifier(low) + resized(self.high_classifier(high), low)


class LaNet(FcnSe):
    """Attention is local, and the high level's also weighs the low level. 2.83M parameters."""

    def __init__(self, config: SegmenterConfig) -> None:
        super().__init__(config)
        self.fusion = Attention(2 * config.width, config.width, self.window(self.strides[-1]))

    def window(self, stride: int) -> int:
        return self.config.attention_patch // stride

    def refined(self, maps: list[Tensor]) -> list[Tensor]:
        maps = super().refined(maps)
        maps[_LOW] = self.fusion(maps[_LOW], maps[-1])
        return maps
