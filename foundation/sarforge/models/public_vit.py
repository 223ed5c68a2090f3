"""A public ViT's weights, converted for a `vit` that has other patches and reads log amplitude."""

import math
from collections.abc import Mapping

import torch
from timm.layers import resample_abs_pos_embed, resample_patch_embed
from torch import Tensor

from sarforge.nets.backbones.public_model import LOG_SPREAD, MIXES
from sarforge.nets.backbones.vit import Vit
from sarforge.signal.scaling import LogScaling

_KERNEL, _BIAS = "backbone.patch_embed.proj.weight", "backbone.patch_embed.proj.bias"
_POSITIONS, _CLASS_TOKEN = "backbone.pos_embed", "backbone.cls_token"
_SCALED_LAYERS = {"ls1": "attn.proj", "ls2": "mlp.fc2"}


def is_public_vit(weights: Mapping[str, Tensor]) -> bool:
    """True for the weights of a plain timm ViT that takes colour pictures."""
    return {_KERNEL, _POSITIONS, _CLASS_TOKEN} <= weights.keys() and weights[_KERNEL].shape[1] == 3


def converted_for(network: Vit, public: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The weights with which `network` computes about what the public model does."""
    own, weights = network.state_dict(), dict(public)
    if _KERNEL in own:
        weights |= _input_layer(weights, own[_KERNEL].shape, network.config.scaling)
    if _POSITIONS in own:
        weights |= _positions(weights, own[_POSITIONS].shape[1])
    for name in [name for name in weights if name.endswith(".gamma") and name not in own]:
        # A network without layer scales takes them in the layers before.
        block, scale, _ = name.rsplit(".", 2)
        if (layer := f"{block}.{_SCALED_LAYERS.get(scale)}") + ".bias" in weights:
            gamma = weights.pop(name)
            weights[f"{layer}.weight"] = weights[f"{layer}.weight"] * gamma[:, None]
            weights[f"{layer}.bias"] = weights[f"{layer}.bias"] * gamma
    return weights


def _input_layer(
    weights: Mapping[str, Tensor], shape: torch.Size, scaling: LogScaling
) -> dict[str, Tensor]:
    """It takes in the mixing of colours, and the step from `scaling` to a public model's units."""
    channels = shape[1]
    mixes = torch.tensor(MIXES.get(channels, [[1 / channels] * channels] * 3)).float()
    kernel = resample_patch_embed(weights[_KERNEL], list(shape[2:]))
    kernel = torch.einsum("okhw,kc->ochw", kernel, mixes)
    span_db = scaling.floor_db + scaling.ceiling_db
    kernel *= span_db / 20 * math.log(10) / LOG_SPREAD
    at_level = kernel.sum((1, 2, 3)) * scaling(torch.ones(()))
    return {_KERNEL: kernel, _BIAS: weights.get(_BIAS, 0) - at_level}


def _positions(weights: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    """For `count` tokens. Either network may or may not give its class token a position."""
    positions = weights[_POSITIONS]
    theirs, ours = math.isqrt(positions.shape[1]), math.isqrt(count)
    prefix, grid = positions.split([positions.shape[1] - theirs**2, theirs**2], 1)
    grid = resample_abs_pos_embed(grid, [ours, ours], num_prefix_tokens=0)
    unplaced = grid.new_zeros(1, count - ours**2, grid.shape[2])
    class_token = weights[_CLASS_TOKEN] + prefix[:, :1].sum(1, keepdim=True)
    return {_POSITIONS: torch.cat([unplaced, grid], 1), _CLASS_TOKEN: class_token}
