"""timm's transformer block, with stochastic depth that the caller draws for each sample."""

from collections.abc import Sequence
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
        self,
        tokens: Tensor,
        gains: Tensor | None = None,
        first_only: bool = False,
        packed: Sequence[tuple[int, int]] = (),
    ) -> Tensor:
        """`tokens` is (batch, count, width).

        `gains` is (batch, 2): each sample's stochastic-depth factors, 0 for a dropped branch.
        `first_only` computes and returns the class token alone, which is all a last block needs.
        With `packed`, each token is a row of its own, with a count of 1, and the rows are those of
        several batches of these (batch, count) shapes, one after another.
        """
        attention_gain, mlp_gain = (None, None) if gains is None else gains.unbind(1)
        skip, heads = tokens[:, :1] if first_only else tokens, self.attn.qkv(self.norm1(tokens))
        if packed:
            mixed = pack([self._attend(batch, False) for batch in unpack(heads, packed)])
        else:
            mixed = self._attend(heads, first_only)
        tokens = _residual(skip, self.ls1(self.attn.proj(self.attn.norm(mixed))), attention_gain)
        return _residual(tokens, self.ls2(self.mlp(self.norm2(tokens))), mlp_gain)

    def _attend(self, heads: Tensor, first_only: bool) -> Tensor:
        """`heads` is (batch, count, 3 × width): the queries, the keys and the values."""
        attn = self.attn
        parts = heads.unflatten(2, (3, attn.num_heads, -1)).unbind(2)
        query, key, value = (part.transpose(1, 2) for part in parts)
        query = attn.q_norm(query[:, :, :1] if first_only else query)
        mixed = F.scaled_dot_product_attention(query, attn.k_norm(key), value)
        return mixed.transpose(1, 2).flatten(2)


def pack(batches: Sequence[Tensor]) -> Tensor:
    """(batch, count, ...) tensors as one of (rows, 1, ...)."""
    return torch.cat([batch.flatten(0, 1) for batch in batches])[:, None]


def unpack(rows: Tensor, shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    """The inverse of `pack`, given each (batch, count)."""
    parts = rows.squeeze(1).split([batch * count for batch, count in shapes])
    return [part.unflatten(0, shape) for part, shape in zip(parts, shapes, strict=True)]


def _residual(skip: Tensor, branch: Tensor, gain: Tensor | None) -> Tensor:
    return skip + branch if gain is None else torch.addcmul(skip, branch, gain[:, None, None])
