"""Any timm image model on log amplitude, as a comparison for the probes."""

import math
from typing import Any, Literal

import timm
import torch
import torch.nn.functional as F
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from sarforge import storage
from sarforge.errors import ModelError
from sarforge.nets.base import Network, NetworkConfig
from sarforge.signal.scaling import LogScaling


class TimmConfig(NetworkConfig):
    name: Literal["timm"] = "timm"
    channels: Literal[1] = 1
    model: str
    """timm's name for it, with or without a weights tag: "resnet18" or "resnet18.a1_in1k"."""
    scaling: LogScaling = LogScaling()


class TimmModel(Network):
    """The log image is the grey of an RGB picture, resized only for a model of fixed size."""

    Config = TimmConfig
    config: TimmConfig
    mean: Tensor
    std: Tensor
    tile = 128

    def __init__(self, config: TimmConfig) -> None:
        super().__init__()
        self.config = config
        self.backbone: Any = create_timm(config.model)
        defaults = self.backbone.pretrained_cfg
        for name in ("mean", "std"):
            self.register_buffer(
                name, torch.tensor(defaults[name]).view(-1, 1, 1), persistent=False
            )
        is_dynamic = getattr(self.backbone, "dynamic_img_size", False)
        is_fixed = defaults.get("fixed_input_size") and not is_dynamic
        self.size = tuple(defaults["input_size"][1:]) if is_fixed else None
        if is_dynamic:
            self.strides = (self.backbone.patch_embed.patch_size[0],)
        else:
            side = self.size[0] if self.size else 128
            with torch.no_grad():
                maps = self.eval()._maps(self._picture(torch.ones(1, 1, side, side)))
            self.train()
            self.strides = tuple(sorted({_stride(side, level) for level in maps}))
        self.multiple = self.strides[-1]

    def first_centre(self, stride: int) -> float:
        offset = 0 if self.size else first_cell_offset(self.backbone)
        return (1 + offset) * (stride - 1) / 2

    def _picture(self, pixels: Tensor) -> Tensor:
        image = self.config.scaling(pixels)
        if self.size:
            image = F.interpolate(image, self.size, mode="bilinear", antialias=True)
        return (image - self.mean) / self.std

    def _maps(self, picture: Tensor) -> list[Tensor]:
        if hasattr(self.backbone, "forward_intermediates"):
            return self.backbone.forward_intermediates(picture, norm=True, intermediates_only=True)
        last = self.backbone.forward_features(picture)
        if last.ndim == 3:
            side = math.isqrt(last.shape[1])
            return [last[:, -(side**2) :].transpose(1, 2).unflatten(2, (side, side))]
        is_channels_last = getattr(self.backbone, "output_fmt", "") == "NHWC"
        return [last.permute(0, 3, 1, 2) if is_channels_last else last]

    def pyramid(self, pixels: Tensor) -> list[Tensor]:
        picture = self._picture(pixels)
        maps = self._maps(picture)
        # The deepest map of the resolution nearest to each stride.
        by_factor = {max(1, int(picture.shape[2] // level.shape[2])): level for level in maps}
        nearest = (
            by_factor[min(reversed(by_factor), key=lambda factor: abs(math.log(factor / stride)))]
            for stride in self.strides
        )
        sizes = ([side // stride for side in pixels.shape[2:]] for stride in self.strides)
        return [
            level if list(level.shape[2:]) == size else F.interpolate(level, size, mode="area")
            for level, size in zip(nearest, sizes, strict=True)
        ]

    def embed(self, pixels: Tensor) -> Tensor:
        return self.backbone(self._picture(pixels))

    def load_weights(self, file: storage.Uri | None = None) -> None:
        """From a local safetensors file, or else from timm's hub or its cache."""
        path = storage.local_path(
            file or _download(self.config.model, self.backbone.pretrained_cfg)
        )
        if path.suffix != ".safetensors" or not path.is_file():
            raise ModelError(
                f"{path}: not a local .safetensors file. Pickled weights are not read."
            )
        overlay = {"file": str(path), "custom_load": False}
        try:
            with safe_open(path, "pt") as saved:
                if set(saved.keys()) == set(self.state_dict()):  # a checkpoint of this class
                    self.load_state_dict(load_file(path))
                    return
            first, second = (
                create_timm(self.config.model, pretrained=True, pretrained_cfg_overlay=overlay)
                for _ in range(2)
            )
            # timm leaves random whatever the file lacks, which two loads then disagree on.
            for (name, one), other in zip(
                first.named_parameters(), second.parameters(), strict=True
            ):
                if not torch.equal(one, other):
                    raise ValueError(f"it lacks {name}")
        except Exception as error:  # timm and safetensors raise many kinds
            cause = str(error).splitlines()[0]
            raise ModelError(f"{path}: not weights for {self.config.model} ({cause}).") from None
        self.backbone.load_state_dict(first.state_dict())


def first_cell_offset(backbone: nn.Module) -> int:
    """−1, 0 or 1 where a cell is centred on its first pixel, its middle or its last pixel.

    It is judged by the first convolution, since a model's later stages pad as its stem does.
    """
    stem = next((m for m in backbone.modules() if isinstance(m, nn.Conv2d)), None)
    if stem is None or stem.kernel_size[0] % 2 == 0:
        return 0
    # TensorFlow's "same" padding adds its odd pixel at the far edge.
    return 1 if isinstance(stem, timm.layers.Conv2dSame) else -1


def _stride(side: int, level: Tensor) -> int:
    return 2 ** round(math.log2(side / level.shape[2]))


def create_timm(name: str, **options: Any) -> Any:
    """The untrained timm model of this name, without its classifier."""
    if not timm.is_model(name) or ":" in name or "/" in name:
        raise ModelError(f"timm has no model '{name}'. timm.list_models() gives the names.")
    try:
        try:
            return timm.create_model(name, num_classes=0, dynamic_img_size=True, **options)
        except TypeError:
            return timm.create_model(name, num_classes=0, **options)
    except RuntimeError as error:
        if options:
            raise
        raise ModelError(f"timm:{name}: {error}") from None


def _download(name: str, defaults: dict[str, Any]) -> str:
    from huggingface_hub import hf_hub_download

    others = (
        f"Give a file as timm:{name}:FILE.safetensors, or random weights as timm:{name}:random."
    )
    if not defaults.get("hf_hub_id"):
        raise ModelError(f"timm:{name}: has no weights on the hub. {others}")
    try:
        return hf_hub_download(defaults["hf_hub_id"], "model.safetensors")
    except Exception as error:  # the hub's client raises many kinds
        raise ModelError(
            f"timm:{name}: its weights are not in the cache, and the Hugging Face hub did not give "
            f"them ({type(error).__name__}). {others}"
        ) from None
