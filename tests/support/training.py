"""Tiny recipes, and comparisons of what they train."""

import torch

from sarforge.models.checkpoint import read_checkpoint
from sarforge_platform.recipe import load_recipe

# Every view, the neighbour graph, batch norm and stochastic depth are all in play.
TINY_SAFE = [
    "method.network={stem: [4, 8], width: 16, depth: 2, heads: 2}",
    "method.network={drop_path: 0.2, image: 16, pooling: token}",
    "method.views={global_size: 16, local_size: 8, local_count: 2}",
    "method.views={subaperture_size: 8, subaperture_count: 1, token_drop: 0.3, rotation_deg: 9}",
    "method.network={neck: [], whitening: 0.02}",
    "method.head=[16, 8]",
    "method.prototype_width=8",
    "method.prototypes=8",
    "method.sinkhorn=2",
    "method.neighbours={links: 2, hops: 3, walks: 2, thumbnail: 4, memory: 64}",
    "method.lambda_contrast=1",
    "data.patch=24",
    "train={steps: 6, batch: 8, log_every: 1, checkpoint_every: 2}",
    "cluster={workers: 0, cpus_per_worker: 1}",
]
TINY_GENERAL = [
    "method.network={stem: [4, 4, 8, 8], width: 8, heads: 2, decoder: 8, neck: [16, 8]}",
    "method={network: {window: 32}, views: {global_size: 32}, prototype_width: 8, prototypes: 8}",
    "data.patch=32",
]


def tiny_safe(*overrides):
    return load_recipe("safe-cpu", [*TINY_SAFE, *overrides])


def weights_of(run):
    return read_checkpoint(f"{run}/model").weights


def assert_same_weights(run, other):
    torch.testing.assert_close(weights_of(run), weights_of(other), rtol=0, atol=0)
