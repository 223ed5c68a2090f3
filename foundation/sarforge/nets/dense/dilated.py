"""DeepLabv3 and PSPNet: heads that pool context over a dilated ResNet. LANet's comparisons."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models.segmentation.deeplabv3 import DeepLabHead

from sarforge.nets.dense.segmenter import Segmenter, SegmenterConfig, conv_block, resized
from sarforge.nets.layers.batch_norm import use_global_batch_norm

_BINS = (1, 2, 3, 6)


def _bin_means(maps: Tensor, bins: int) -> Tensor:
    """Adaptive average pooling. ONNX has none for maps of any size, and gets it as two products."""
    if not torch.compiler.is_exporting():
        return F.adaptive_avg_pool2d(maps, bins)
    for size in maps.shape[:1:-1]:
        cells, edges = torch.arange(size)[:, None] * bins, torch.arange(bins) * size
        inside = ((cells + bins > edges) & (cells < edges + size)).to(maps)
        maps = (maps @ (inside / inside.sum(0))).mT
    return maps


class _Dilated(Segmenter):
    default_resnet, default_stages, output_stride = "resnet50", 4, 8


class DeepLabV3(_Dilated):
    """Atrous pyramid pooling (Chen et al., 2017), with torchvision's head."""

    def __init__(self, config: SegmenterConfig) -> None:
        super().__init__(config)
        self.head = DeepLabHead(self.widths[-1], config.classes)
        use_global_batch_norm(self.head)
        for layer in self.head.modules():
            if isinstance(layer, nn.Dropout):
                layer.p = 0  # it draws from the process's generator, so a run would not resume

    def coarse_logits(self, maps: list[Tensor]) -> Tensor:
        return self.head(maps[-1])


class PspNet(_Dilated):
    """Pyramid pooling over 1, 2, 3 and 6 bins a side (Zhao et al., CVPR 2017)."""

    def __init__(self, config: SegmenterConfig) -> None:
        super().__init__(config)
        width, part = self.widths[-1], self.widths[-1] // len(_BINS)
        self.branches = nn.ModuleList(conv_block(width, part) for _ in _BINS)
        self.head = conv_block(2 * width, part, 3).append(nn.Conv2d(part, config.classes, 1))

    def coarse_logits(self, maps: list[Tensor]) -> Tensor:
        high = maps[-1]
        context = [
            resized(branch(_bin_means(high, bins)), high)
            for branch, bins in zip(self.branches, _BINS, strict=True)
        ]
        return self.head(torch.cat([high, *context], 1))
