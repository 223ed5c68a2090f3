"""timm's transformer block, with stochastic depth that the caller draws for each sample."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class VitBlock(nn.Module):
    """Has the weights of timm's block, under the same names."""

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
        attention_gain, mlp_gain = (None, None) if gains is None else gains.unbind(1)
        skip = tokens[:, :1] if first_only else tokens
        tokens = _residual(skip, self._attend(self.norm1(tokens), first_only), attention_gain)
        return _residual(tokens, self.ls2(self.mlp(self.norm2(tokens))), mlp_gain)

    def _attend(self, normed: Tensor, first_only: bool) -> Tensor:
        attn = self.attn
        heads = attn.qkv(normed).unflatten(2, (3, attn.num_heads, -1))
        query, key, value = (part.transpose(1, 2) for part in heads.unbind(2))
        query = attn.q_norm(query[:, :, :1] if first_only else query)
        mixed = F.scaled_dot_product_attention(query, attn.k_norm(key), value)
        return self.ls1(attn.proj(attn.norm(mixed.transpose(1, 2).flatten(2))))


def _residual(skip: Tensor, branch: Tensor, gain: Tensor | None) -> Tensor:
    return skip + branch if gain is None else torch.addcmul(skip, branch, gain[:, None, None])
