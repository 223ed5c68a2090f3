"""Heads from (batch, features) embeddings to (batch, classes) probabilities."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

TEMPERATURE = 0.07


class LinearHead(nn.Linear):
    """A logistic regression."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input).softmax(1)

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor) -> "LinearHead":
        head = nn.utils.skip_init(cls, weight.shape[1], len(weight))
        head.load_state_dict({"weight": weight, "bias": bias})
        return head.requires_grad_(False)


class NeighbourHead(nn.Module):
    """The `k` nearest labelled unit vectors vote, each with weight exp(cosine / 0.07).

    With k = 1, the nearest of each class votes. The same class wins, and its share tells by how
    much.
    """

    known: Tensor
    labels: Tensor

    def __init__(self, known: Tensor, labels: Tensor, classes: int, k: int) -> None:
        super().__init__()
        self.classes, self.k = classes, min(k, len(known))
        self.register_buffer("known", known)
        self.register_buffer("labels", labels)

    def forward(self, vectors: Tensor) -> Tensor:
        cosines, votes = vectors @ self.known.T, vectors.new_zeros(vectors.shape[0], self.classes)
        if self.k == 1:
            best = (votes - 2).scatter_reduce(1, self.labels.expand_as(cosines), cosines, "amax")
            return (best / TEMPERATURE).softmax(1)
        nearest, places = torch.topk(cosines, self.k)
        weights = F.softmax(nearest / TEMPERATURE, 1)
        return votes.scatter_add(1, self.labels[places], weights)
