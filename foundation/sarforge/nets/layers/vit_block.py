"""timm's transformer block, with the same weights and less arithmetic."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from timm.layers import GELU, LayerNorm, Mlp
from torch import Tensor, nn

from sarforge.nets import vit_cpu

_SHORT_SEQUENCE = 128


class VitBlock(nn.Module):
    def __init__(self, block: Any) -> None:
        super().__init__()
        self.norm1, self.attn, self.ls1 = block.norm1, block.attn, block.ls1
        self.norm2, self.mlp, self.ls2 = block.norm2, block.mlp, block.ls2
        self._is_standard = _is_standard(block)

    def forward(
        self, tokens: Tensor, gains: Tensor | None = None, first_only: bool = False
    ) -> Tensor:
        """`tokens` is (batch, count, width).

        `gains` is (batch, 2): each sample's stochastic-depth factors, 0 for a dropped branch.
        `first_only` computes and returns the class token alone, which is all a last block needs.
        """
        attn, mlp = self.attn, self.mlp
        attention_gain, mlp_gain = (None, None) if gains is None else gains.unbind(1)
        if not first_only and self._suits_cpu_path(tokens):
            mix = vit_cpu.Attention(attn.num_heads)
            tokens = vit_cpu.residual(tokens, attention_gain, self.norm1, attn.qkv, mix, attn.proj)
            return vit_cpu.residual(tokens, mlp_gain, self.norm2, mlp.fc1, vit_cpu.Gelu(), mlp.fc2)
        queries = 1 if first_only else tokens.shape[1]
        attend = self._attend_first if first_only and self._is_standard else self._attend
        tokens = _residual(
            tokens[:, :queries], tokens, lambda t: attend(self.norm1(t), queries), attention_gain
        )
        return _residual(tokens, tokens, lambda t: self.ls2(mlp(self.norm2(t))), mlp_gain)

    def _suits_cpu_path(self, tokens: Tensor) -> bool:
        return (
            self.training
            and self._is_standard
            and tokens.device.type == "cpu"
            and not torch.is_autocast_enabled("cpu")
            and not torch.compiler.is_compiling()
            and tokens.shape[1] <= _SHORT_SEQUENCE
        )

    def _attend(self, normed: Tensor, queries: int) -> Tensor:
        attn = self.attn
        heads = attn.qkv(normed).unflatten(2, (3, attn.num_heads, -1))
        query, key, value = (part.transpose(1, 2) for part in heads.unbind(2))
        query = attn.q_norm(query[:, :, :queries])
        mixed = F.scaled_dot_product_attention(query, attn.k_norm(key), value)
        return self.ls1(attn.proj(attn.norm(mixed.transpose(1, 2).flatten(2))))

    def _attend_first(self, normed: Tensor, queries: int) -> Tensor:
        """`_attend` for very few queries, without any token's key or value.

        q·(Kx) is (Kᵀq)·x, and Σ a(Vx) is V(Σ ax). The keys' bias cancels in the softmax.
        """
        attn = self.attn
        to_query, to_key, to_value = attn.qkv.weight.unflatten(0, (3, attn.num_heads, -1))
        query_bias, _, value_bias = attn.qkv.bias.chunk(3)
        query = F.linear(normed[:, :queries], to_query.flatten(0, 1), query_bias) * attn.scale
        probes = torch.einsum("bqhd,hdw->bqhw", query.unflatten(2, (attn.num_heads, -1)), to_key)
        pooled = (probes.flatten(1, 2) @ normed.mT).softmax(2) @ normed
        mixed = torch.einsum("bqhw,hdw->bqhd", pooled.unflatten(1, (queries, -1)), to_value)
        return attn.proj(mixed.flatten(2) + value_bias)


def _is_standard(block: Any) -> bool:
    """The original ViT's block: layer norms, biases and exact GELU, and nothing more."""
    attn, mlp = block.attn, block.mlp
    if type(mlp) is not Mlp:
        return False
    extras = block.ls1, block.ls2, attn.q_norm, attn.k_norm, attn.norm, mlp.norm
    biased = block.norm1, block.norm2, attn.qkv, attn.proj, mlp.fc1, mlp.fc2
    return (
        all(type(extra) is nn.Identity for extra in extras)
        and all(type(norm) in (nn.LayerNorm, LayerNorm) for norm in biased[:2])
        and all(layer.bias is not None for layer in biased)
        and type(mlp.act) in (nn.GELU, GELU)
        and getattr(mlp.act, "approximate", "none") == "none"
    )


def _residual(
    skip: Tensor, tokens: Tensor, branch: Callable[[Tensor], Tensor], gain: Tensor | None
) -> Tensor:
    if gain is None:
        return skip + branch(tokens)
    # A CPU gains by leaving dropped samples out. A GPU would lose more in waiting for their count.
    if tokens.device.type == "cpu" and len(kept := gain.nonzero()[:, 0]):
        return skip.index_add(
            0, kept, (branch(tokens[kept]) * gain[kept, None, None]).to(skip.dtype)
        )
    return torch.addcmul(skip, branch(tokens), gain[:, None, None])
