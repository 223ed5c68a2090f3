"""Building timm's models, and the one-channel network of checkpoints that hold one.

A public model that is loaded by name is a `public_model.PublicModel`.
"""

import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import timm
import torch
import torch.nn.functional as F
from safetensors import SafetensorError
from safetensors.torch import load, load_file
from torch import Tensor, nn

from sarforge import storage
from sarforge.errors import ModelError
from sarforge.nets.base import Network, NetworkConfig
from sarforge.signal.scaling import LogScaling


class TimmConfig(NetworkConfig):
    """A timm architecture as a backbone."""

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
        return stage_maps(self.backbone, picture)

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
        path = file or _download(self.config.model, self.backbone.pretrained_cfg)
        load_timm_weights(self.backbone, read_weights(path), storage.redact(path))


def read_weights(file: storage.Uri) -> dict[str, Tensor]:
    """The tensors of a safetensors file."""
    name = storage.redact(file)
    if not name.endswith(".safetensors") or not storage.exists(file) or storage.is_folder(file):
        raise ModelError(f"{name}: not a .safetensors file. Pickled weights are not read.")
    try:
        if storage.is_remote(file):
            return load(storage.read_bytes(file))
        return load_file(storage.local_path(file))
    except SafetensorError as error:
        raise ModelError(f"{name}: is damaged ({error}). Copy or download it again.") from None


def load_timm_weights(backbone: Any, weights: Mapping[str, Tensor], origin: str) -> None:
    """From timm's own file, or from a checkpoint of the model. Only a classifier may be spare."""
    defaults, own = backbone.pretrained_cfg, backbone.state_dict()
    given = {name.removeprefix("backbone."): weight for name, weight in weights.items()}
    heads = defaults.get("classifier") or ()
    spare = tuple(f"{head}." for head in ([heads] if isinstance(heads, str) else heads))
    if not own.keys() <= given.keys():
        # timm renames some of its own older files as it loads them.
        convert = getattr(sys.modules[type(backbone).__module__], "checkpoint_filter_fn", None)
        with suppress(Exception):  # on another model's file, it may raise anything
            given = convert(dict(given), backbone) if convert else given
    counters = {name: own[name] for name in own if name.endswith("num_batches_tracked")}
    given = counters | {n: w for n, w in given.items() if n in own or not n.startswith(spare)}
    causes = [
        *(f"it has '{name}', which that model has not" for name in given if name not in own),
        *(f"it lacks '{name}'" for name in own if name not in given),
        *(
            f"its '{name}' is {list(given[name].shape)}, and not {list(weight.shape)}"
            for name, weight in own.items()
            if name in given and given[name].shape != weight.shape
        ),
    ]
    if causes:
        raise ModelError(f"{origin}: not weights for {defaults['architecture']}: {causes[0]}.")
    backbone.load_state_dict(given)


def stage_maps(backbone: Any, picture: Tensor, stages: list[int] | None = None) -> list[Tensor]:
    """(batch, features, rows, cols) after each of `stages`, or after every stage or block."""
    if hasattr(backbone, "forward_intermediates"):
        return backbone.forward_intermediates(
            picture, indices=stages, norm=True, stop_early=bool(stages), intermediates_only=True
        )
    last = backbone.forward_features(picture)
    if last.ndim == 3:
        side = math.isqrt(last.shape[1])
        return [last[:, -(side**2) :].transpose(1, 2).unflatten(2, (side, side))]
    is_channels_last = getattr(backbone, "output_fmt", "") == "NHWC"
    return [last.permute(0, 3, 1, 2) if is_channels_last else last]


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
    except (RuntimeError, TypeError, AssertionError) as error:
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
