"""Positives from other samples, found by walking a graph of look-alikes.

Two chips whose thumbnails nearly match show the same kind of thing from nearly the same angle. A
chain of such matches joins views that no augmentation can make from one another.
"""

import torch
import torch.nn.functional as F
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from sarforge.core.distributed import all_gather
from sarforge.core.rng import SampleRng
from sarforge.core.settings import Settings


class NeighboursConfig(Settings):
    """The `method.neighbours` section of a recipe."""

    links: int = Field(6, ge=1, le=64)
    """Nearest samples that each one points to. A walk follows only the links that are mutual."""
    hops: PositiveInt = 32
    walks: PositiveInt = 8
    """A sample's positive is the mean of the embeddings at the ends of this many walks."""
    thumbnail: PositiveInt = 16
    """Side of the reduced log image by which samples are compared."""
    memory: int = Field(4096, ge=64)
    """Distinct recent samples in the graph."""


class NeighbourGraph(nn.Module):
    """Equal on every worker. Its last row takes the writes that must go nowhere."""

    ids: Tensor
    keys: Tensor
    embeddings: Tensor
    links: Tensor
    added: Tensor

    def __init__(self, config: NeighboursConfig, key_width: int, width: int) -> None:
        super().__init__()
        self.config, rows = config, config.memory + 1
        self.register_buffer("ids", torch.full((rows,), -1))
        self.register_buffer("keys", torch.zeros(rows, key_width))
        self.register_buffer("embeddings", torch.zeros(rows, width))
        self.register_buffer("links", torch.full((rows, config.links), config.memory))
        self.register_buffer("added", torch.tensor(0))

    def _nearest(self, keys: Tensor, ids: Tensor) -> Tensor:
        """(batch, links) rows of other samples, by the cosine of keys less their common mean."""
        stored, is_used = self.keys[:-1], self.ids[:-1] >= 0
        mean = stored.sum(0) / is_used.sum().clamp_min(1)
        similarity = (F.normalize(keys - mean, dim=-1) @ F.normalize(stored - mean).T).amax(0)
        similarity.masked_fill_(~is_used | (self.ids[:-1] == ids[:, None]), -torch.inf)
        nearest = similarity.topk(self.config.links)
        return torch.where(nearest.values.isfinite(), nearest.indices, self.config.memory)

    def _rows(self, ids: Tensor) -> Tensor:
        """A known sample keeps its row, and a new one takes the oldest."""
        known, memory = self.ids[:-1] == ids[:, None], self.config.memory
        is_new = ~known.any(1)
        oldest = (self.added + is_new.cumsum(0) - 1) % memory
        self.added += is_new.sum()
        rows = torch.where(is_new, oldest, known.int().argmax(1))
        clashes = ((rows == rows[:, None]) | (ids == ids[:, None])).tril(-1).any(1)
        return rows.masked_fill(clashes, memory)

    def add(self, ids: Tensor, keys: Tensor, embeddings: Tensor) -> None:
        """`keys` is (variants, batch, features): each thumbnail, then its mirror images."""
        entries = (ids, keys[0], embeddings, self._nearest(keys, ids))
        gathered = [all_gather(entry) for entry in entries]
        rows = self._rows(gathered[0])
        stores = (self.ids, self.keys, self.embeddings, self.links)
        for store, new, blank in zip(stores, gathered, (-1, 0, 0, self.config.memory), strict=True):
            store[rows] = new
            store[-1].fill_(blank)

    def positives(self, ids: Tensor, own: Tensor, draws: SampleRng) -> Tensor:
        """Unit vectors. A sample with no mutual link, or not in the graph, gets its `own`."""
        config, known = self.config, self.ids == ids[:, None]
        at = known.int().argmax(1, keepdim=True).expand(-1, config.walks)
        for choice in draws.integers(config.links, config.hops, config.walks).unbind(1):
            ahead = self.links[at, choice]
            at = torch.where((self.links[ahead] == at[..., None]).any(-1), ahead, at)
        reached = F.normalize(self.embeddings[at].mean(1))
        return torch.where(known.any(1, keepdim=True), reached, own)
