"""DINOv2 as the transformers library saves it, in the terms of timm's ViT."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

MODEL_TYPES = ("dinov2", "dinov2_with_registers")
_SIZES = {"small": (384, 12, 6), "base": (768, 12, 12), "large": (1024, 24, 16)}
_GIANT = (1536, 40, 24)
_RENAMED = (
    (r"^dinov2(_with_registers)?\.", ""),
    (r"^embeddings\.patch_embeddings\.projection", "patch_embed.proj"),
    (r"^embeddings\.position_embeddings", "pos_embed"),
    (r"^embeddings\.register_tokens", "reg_token"),
    (r"^embeddings\.", ""),
    (r"^layernorm", "norm"),
    (r"^encoder\.layer", "blocks"),
    (r"attention\.output\.dense", "attn.proj"),
    (r"attention\.attention", "attn"),
    (r"layer_scale(\d)\.lambda1", r"ls\1.gamma"),
    (r"weights_in", "fc1"),
    (r"weights_out", "fc2"),
)


def architecture(config: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """timm's name for the network of a config.json, and the sizes in which it differs from that."""
    own = (config["hidden_size"], config["num_hidden_layers"], config["num_attention_heads"])
    size = next((name for name, sizes in _SIZES.items() if sizes[0] == own[0]), "small")
    size, usual = ("giant", _GIANT) if config.get("use_swiglu_ffn") else (size, _SIZES[size])
    registers = config.get("num_register_tokens", 0)
    pairs = dict(
        zip(("embed_dim", "depth", "num_heads"), zip(own, usual, strict=True), strict=True)
    )
    pairs |= {
        "img_size": (config.get("image_size", 518), 518),
        "patch_size": (config.get("patch_size", 14), 14),
        "mlp_ratio": (config.get("mlp_ratio", 4), 4),
        "reg_tokens": (registers or 4, 4),
    }
    name = f"vit_{size}_patch14{'_reg4' * bool(registers)}_dinov2"
    return name, {key: value for key, (value, default) in pairs.items() if value != default}


def is_from_transformers(weights: Mapping[str, Tensor]) -> bool:
    """True if these are DINOv2's weights under the names that transformers gives them."""
    return any(name.endswith("layer_scale1.lambda1") for name in weights)


def in_timm_names(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The same weights for timm, which holds the query, key and value in one layer."""
    renamed = {}
    for name, weight in weights.items():
        for pattern, replacement in _RENAMED:
            name = re.sub(pattern, replacement, name)
        if name != "mask_token" and not name.startswith("classifier."):
            renamed[name] = weight
    for name in [name for name in renamed if ".attn.query." in name]:
        parts = [renamed.pop(name.replace("query", part)) for part in ("query", "key", "value")]
        renamed[name.replace("query", "qkv")] = torch.cat(parts)
    if "reg_token" in renamed:  # timm then gives positions to the patches alone
        renamed["cls_token"] = renamed["cls_token"] + renamed["pos_embed"][:, :1]
        renamed["pos_embed"] = renamed["pos_embed"][:, 1:]
    return renamed
