"""A memory of recent samples, from which each sample takes a near neighbour as its positive."""

import torch
from torch import Tensor, nn

from sarforge.distributed import all_gather
from sarforge.draws import Draws


class NeighbourBank(nn.Module):
    """The unit vectors of the last `size` samples of the global batches, equal on every worker."""

    vectors: Tensor
    ids: Tensor

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.register_buffer("vectors", torch.zeros(size, width))
        self.register_buffer("ids", torch.full((size,), -1))

    def draw(self, vectors: Tensor, ids: Tensor, among: int, draws: Draws) -> Tensor:
        """For each row, one of its `among` nearest other samples; itself if there are too few."""
        unusable = (self.ids == ids[:, None]) | (self.ids < 0)
        similarity = (vectors @ self.vectors.T).masked_fill_(unusable, -torch.inf)
        nearest, choice = similarity.topk(among), draws.integers(among, 1)
        found = nearest.values.gather(1, choice).isfinite()
        return torch.where(found, self.vectors[nearest.indices.gather(1, choice)[:, 0]], vectors)

    def remember(self, vectors: Tensor, ids: Tensor) -> None:
        for kept, new in ((self.vectors, vectors), (self.ids, ids)):
            kept.copy_(torch.cat([all_gather(new), kept])[: len(kept)])
