"""A transformer's residual branches for training on a CPU, with their gradients written out.

Both branches are `tokens + gain · last(mix(first(norm(tokens))))`, where `mix` is attention or
GELU. Dropped samples are left out, and the others go through in chunks of bounded size.
"""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_CHUNK_TOKENS = 8192
aten = torch.ops.aten


class Gelu:
    def forward(self, hidden: Tensor) -> tuple[Tensor, Tensor | None]:
        return F.gelu(hidden), None

    def backward(self, gradient: Tensor, hidden: Tensor, _: Tensor) -> Tensor:
        return aten.gelu_backward.grad_input(gradient, hidden, grad_input=gradient)


@dataclass(frozen=True)
class Attention:
    """For short sequences: it keeps the attention weights, where a fused kernel makes them anew."""

    heads: int

    def _parts(self, joined: Tensor, count: int) -> list[tuple[Tensor, ...]]:
        """For each head, `count` views of (batch, tokens, head width)."""
        return [head.unbind(2) for head in joined.unflatten(2, (count, self.heads, -1)).unbind(3)]

    def forward(self, hidden: Tensor) -> tuple[Tensor, Tensor | None]:
        parts, (batch, count, _) = self._parts(hidden, 3), hidden.shape
        scores = hidden.new_empty(self.heads, batch, count, count)
        for score, (query, key, _) in zip(scores, parts, strict=True):
            score.baddbmm_(query, key.mT, beta=0, alpha=key.shape[2] ** -0.5)
        weights = scores.softmax(3)
        mixed = [weight.bmm(value) for weight, (*_, value) in zip(weights, parts, strict=True)]
        return torch.cat(mixed, 2), weights

    def backward(self, gradient: Tensor, hidden: Tensor, weights: Tensor) -> Tensor:
        by_head = []
        for (d_mixed,), (query, key, value), weight in zip(
            self._parts(gradient, 1), self._parts(hidden, 3), weights, strict=True
        ):
            d_score = aten._softmax_backward_data(d_mixed.bmm(value.mT), weight, 2, weight.dtype)
            d_score *= key.shape[2] ** -0.5
            by_head.append((d_score.bmm(key), d_score.mT.bmm(query), weight.mT.bmm(d_mixed)))
        return torch.cat([head[part] for part in range(3) for head in by_head], 2)


class _Branch(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, tokens: Tensor, gain: Tensor, mix: Gelu | Attention, eps: float, *layers: Tensor
    ) -> Tensor:
        first, first_bias, last, last_bias = layers
        result, saved = tokens.clone(), []
        for rows in _chunks(gain.nonzero()[:, 0], tokens.shape[1]):
            normed, _, scale = torch.native_layer_norm(
                tokens.index_select(0, rows), tokens.shape[2:], None, None, eps
            )
            hidden = F.linear(normed, first, first_bias)
            mixed, kept = mix.forward(hidden)
            branch = F.linear(mixed, last, last_bias)
            result.index_add_(0, rows, branch.mul_(gain[rows, None, None]))
            if any(ctx.needs_input_grad):
                saved += [rows, normed, scale, hidden, kept, mixed]
        ctx.mix = mix
        ctx.save_for_backward(gain, *layers, *saved)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gain, first, first_bias, last, last_bias, *saved = ctx.saved_tensors
        d_layers = [torch.zeros_like(each) for each in (first, first_bias, last, last_bias)]
        d_tokens = gradient.clone(memory_format=torch.contiguous_format)
        for start in range(0, len(saved), 6):
            rows, normed, scale, hidden, kept, mixed = saved[start : start + 6]
            d_branch = gradient.index_select(0, rows).mul_(gain[rows, None, None])
            _add_linear_gradients(d_layers[2], d_layers[3], mixed, d_branch)
            d_hidden = ctx.mix.backward(d_branch @ last, hidden, kept)
            _add_linear_gradients(d_layers[0], d_layers[1], normed, d_hidden)
            d_tokens.index_add_(0, rows, _through_norm(d_hidden @ first, normed, scale))
        return d_tokens, None, None, None, *d_layers


def _chunks(rows: Tensor, tokens: int) -> tuple[Tensor, ...]:
    limit = _CHUNK_TOKENS * max(1, torch.get_num_threads() // 2)
    count = -(-len(rows) * tokens // limit)
    return rows.tensor_split(min(count, len(rows))) if count else ()


def _add_linear_gradients(d_weight: Tensor, d_bias: Tensor, inputs: Tensor, d_out: Tensor) -> None:
    d_weight.addmm_(d_out.flatten(0, 1).T, inputs.flatten(0, 1))
    d_bias += d_out.flatten(0, 1).sum(0)


def _through_norm(gradient: Tensor, normed: Tensor, scale: Tensor) -> Tensor:
    """A layer norm's output can stand in for its input, which then need not be kept."""
    moments = torch.zeros_like(scale), torch.ones_like(scale)
    return aten.native_layer_norm_backward(
        gradient, normed, normed.shape[2:], *moments, None, None, [True, False, False]
    )[0].mul_(scale)


def residual(
    tokens: Tensor,
    gain: Tensor | None,
    norm: nn.LayerNorm,
    first: nn.Linear,
    mix: Gelu | Attention,
    last: nn.Linear,
) -> Tensor:
    """`tokens` is (batch, count, width) and `gain` (batch,). Every layer must have a bias."""
    gain = tokens.new_ones(len(tokens)) if gain is None else gain
    # The norm's gain and bias cost less in the next layer's weights than on every token.
    folded = first.weight * norm.weight, first.bias.addmv(first.weight, norm.bias)
    return _Branch.apply(tokens, gain, mix, norm.eps, *folded, last.weight, last.bias)
