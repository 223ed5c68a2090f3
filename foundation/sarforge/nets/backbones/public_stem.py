"""The first stages of a public timm model, as maps that line up with the pixels."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.errors import ModelError
from sarforge.nets.backbones.timm_model import create_timm, first_cell_offset

STRIDES = (4, 8, 16)
_PROBE_SIDE = 64


class PublicStem(nn.Module):
    """A convnet gives its maps at `STRIDES`, and loses its later stages. A ViT gives its last
    tokens, at stride 16: the image is resized to make its patches that large.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self.backbone: Any = create_timm(name)
        is_vit = getattr(self.backbone, "dynamic_img_size", False)
        self.patch = self.backbone.patch_embed.patch_size[0] if is_vit else STRIDES[-1]
        self.offset = first_cell_offset(self.backbone)
        self.stages: list[int] | None = None
        try:
            with torch.no_grad():
                maps = self.eval()._stage_maps(torch.zeros(1, 1, _PROBE_SIDE, _PROBE_SIDE))
        except (AttributeError, AssertionError, RuntimeError):
            maps = []
        deepest = {_PROBE_SIDE // stage.shape[2]: index for index, stage in enumerate(maps)}
        if STRIDES[-1] not in deepest:
            raise ModelError(
                f"timm:{name}: cannot be a stem, which must take images of any size and have a map "
                "at stride 16. Plain ViTs, ResNets, EfficientNets and ConvNeXts can."
            )
        self.stages = [deepest[stride] for stride in STRIDES if stride in deepest]
        self.widths = {s: maps[deepest[s]].shape[1] for s in STRIDES if s in deepest}
        self.backbone.prune_intermediate_layers(self.stages, prune_norm=not is_vit)
        self.train()

    def _stage_maps(self, image: Tensor) -> list[Tensor]:
        if self.patch != STRIDES[-1]:
            size = [side // STRIDES[-1] * self.patch for side in image.shape[2:]]
            image = F.interpolate(image, size, mode="bilinear")
        picture = image.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)
        return self.backbone.forward_intermediates(
            picture, indices=self.stages, norm=True, stop_early=True, intermediates_only=True
        )

    def forward(self, image: Tensor, centred: bool = True) -> dict[int, Tensor]:
        """Maps by stride, from a (batch, 1, rows, cols) image of about unit spread.

        Strided convolutions put a cell half a cell from the middle of its pixels. With `centred`,
        the mean of 2×2 cells moves it back.
        """
        maps = self._stage_maps(image)
        if centred and self.offset:
            padding = (1, 0, 1, 0) if self.offset > 0 else (0, 1, 0, 1)
            maps = [F.avg_pool2d(F.pad(cells, padding, mode="replicate"), 2, 1) for cells in maps]
        return dict(zip(self.widths, maps, strict=True))

    def load_public(self, weights: dict[str, Tensor]) -> None:
        """From the checkpoint of the whole timm model, which has layers to spare."""
        own = self.state_dict()
        if odd := [n for n in own if n not in weights or weights[n].shape != own[n].shape]:
            raise ModelError(
                f"train.init: a stem has the usual sizes of its timm model, and '{odd[0]}' differs."
            )
        self.load_state_dict({name: weights[name] for name in own})
