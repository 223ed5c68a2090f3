"""timm's transformer block, with the same weights and less arithmetic."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class VitBlock(nn.Module):
    def __init__(self, block: Any) -> None:
        super().__init__()
        self.norm1, self.attn, self.ls1 = block.norm1, block.attn, block.ls1
        self.norm2, self.mlp, self.ls2 = block.norm2, block.mlp, block.ls2

    def forward(
        self, tokens: Tensor, gains: Tensor | None = None, first_only: bool = False
    ) -> Tensor:
        """`tokens` is (batch, count, width).

        `gains` is (batch, 2): each sample's stochastic-depth factors, 0 for a dropped branch.
        `first_only` computes and returns the class token alone, which is all a last block needs.
        """
        queries = 1 if first_only else tokens.shape[1]
        attention_gain, mlp_gain = (None, None) if gains is None else gains.unbind(1)
        tokens = _residual(
            tokens[:, :queries], tokens, lambda t: self._attend(t, queries), attention_gain
        )
        return _residual(tokens, tokens, lambda t: self.ls2(self.mlp(self.norm2(t))), mlp_gain)

    def _attend(self, tokens: Tensor, queries: int) -> Tensor:
        attn = self.attn
        heads = attn.qkv(self.norm1(tokens)).unflatten(2, (3, attn.num_heads, -1))
        query, key, value = (part.transpose(1, 2) for part in heads.unbind(2))
        query = attn.q_norm(query[:, :, :queries])
        mixed = F.scaled_dot_product_attention(query, attn.k_norm(key), value)
        return self.ls1(attn.proj(attn.norm(mixed.transpose(1, 2).flatten(2))))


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
