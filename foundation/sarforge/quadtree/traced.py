"""The forests and MPM inference in tensor operations, which ONNX can hold for any image size.

A scan is a product of one stochastic matrix for each site. Multiplying each site's matrix by its
predecessor's, and then skipping that predecessor, doubles the length that it covers. The chain
forgets its start at a known rate, so a fixed number of doublings gives the result of `mpm`.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.quadtree.forest import LEAF, Forest
from sarforge.quadtree.mpm import transition
from sarforge.quadtree.refiner import SMOOTHING, Refiner

_FORGOTTEN = 1e-6
_BITS, _LOOKUPS = 5, 3
"""A site's place on the Hilbert curve is looked up 5 bits at a time, for sides up to 2^15."""


def probabilities(refiner: Refiner, observed: Sequence[Tensor]) -> Tensor:
    """(batch, classes, rows, cols), from each level's (batch, features, rows, cols) sites."""
    info, learned = refiner.info, refiner.learned
    prior, count = np.array(info.prior)[learned], len(learned)
    evidence = [
        (1 - SMOOTHING) * _walk(forest, sites.permute(0, 2, 3, 1)) + _tensor(SMOOTHING * prior)
        for forest, sites in zip(refiner.forests, observed, strict=True)
    ]
    leaves = evidence[0]
    if count > 1:
        pairs = (transition(max(keep, 1 / count), count) for keep in (info.theta, info.psi))
        across, along = (spread + extra * np.eye(count) for spread, extra in pairs)
        leaves = _marginals(evidence, prior, across, along)
    return (leaves @ _tensor(np.eye(len(info.classes))[learned])).permute(0, 3, 1, 2)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32 if values.dtype.kind == "f" else torch.long)


def _walk(forest: Forest, sites: Tensor) -> Tensor:
    """(..., classes) from (..., features). A leaf leads to itself until every walk has ended."""
    is_leaf, reached = forest.feature == LEAF, forest.roots
    children = np.where(is_leaf[:, None], np.arange(len(is_leaf))[:, None], forest.children)
    feature, threshold = _tensor(forest.feature.clip(0)), _tensor(forest.threshold)
    left, right = map(_tensor, children.T)
    nodes = _tensor(forest.roots).expand(*sites.shape[:-1], -1)
    while not is_leaf[reached].all():
        is_over = sites.gather(-1, feature[nodes]) > threshold[nodes]
        nodes, reached = (
            torch.where(is_over, right[nodes], left[nodes]),
            np.unique(children[reached]),
        )
    return _tensor(forest.chances)[nodes].mean(-2)


def _marginals(
    evidence: Sequence[Tensor], prior: np.ndarray, across: np.ndarray, along: np.ndarray
) -> Tensor:
    """The leaves' posterior, in the notation of `mpm`. Levels are (batch, rows, cols, classes)."""
    priors, upward = [prior], [evidence[0]]
    for _ in evidence[1:]:
        priors.insert(0, priors[0] @ across)
    for parents, their_prior in zip(evidence[1:], priors, strict=False):
        messages = (upward[-1] @ _tensor(across / their_prior[:, None])).log().permute(0, 3, 1, 2)
        sums = F.conv2d(
            F.pad(messages, (0, 1, 0, 1)),
            torch.ones(len(prior), 1, 2, 2),
            None,
            2,
            groups=len(prior),
        )
        upward.append((parents.log() + sums.permute(0, 2, 3, 1)).softmax(-1) + 1e-20)

    top = upward.pop()  # whose stand-ins for parents have no say
    posterior = _down(top, priors.pop(), torch.ones_like(top) / len(prior), None, along)
    while upward:
        level = upward.pop()
        for axis in (1, 2):
            posterior = posterior.index_select(axis, torch.arange(level.shape[axis]) // 2)
        posterior = _down(level, priors.pop(), posterior, across, along)
    return posterior


def _down(
    upward: Tensor, prior: np.ndarray, parents: Tensor, across: np.ndarray | None, along: np.ndarray
) -> Tensor:
    """The mean of the six scans of one level. `parents` has each site's parent's posterior."""
    given_parent = _tensor(np.ones_like(along) if across is None else across)
    weights = upward.flatten(1, 2) * (1.0 if across is None else _tensor(1 / prior))
    parents, chain = parents.flatten(1, 2)[..., None], _tensor(along)
    local = weights[..., None, :] * given_parent
    first = (parents * local / local.sum(-1, keepdim=True)).sum(-2, keepdim=True)
    local = local / _tensor(prior)
    steps = (parents / (local @ chain)).mT @ local * chain  # P(x | the predecessor's class)

    before = _predecessors(*upward.shape[1:3])
    is_first = before == torch.arange(before.shape[1])
    steps = torch.where(is_first[..., None, None], first[:, None], steps[:, None]).flatten(1, 2)
    before = (before + torch.arange(6)[:, None] * before.shape[1]).flatten()
    # Two rows of a step differ by at most this in total variation, whatever the evidence.
    memory = max((along[0, 0] - along[0, 1]) / (along[0, 0] + along[0, 1]), _FORGOTTEN)
    for _ in range(math.ceil(math.log2(math.log(_FORGOTTEN) / math.log(memory)))):
        steps, before = steps.index_select(1, before) @ steps, before.index_select(0, before)
    scans = steps.select(2, 0)
    return (scans / scans.sum(-1, keepdim=True)).unflatten(1, (6, *upward.shape[1:3])).mean(1)


def _predecessors(rows: int, cols: int) -> Tensor:
    """(6, sites): the site before each in the scans of `scans.paths`. A first one has itself."""
    row, col = (
        x.flatten() for x in torch.meshgrid(torch.arange(rows), torch.arange(cols), indexing="ij")
    )
    diagonals = torch.stack([row + col, row + col.max() - col])
    zigzags = diagonals * 2**16 + torch.where(diagonals % 2 == 1, row, -row)
    order = torch.cat([_hilbert_places(row, col)[None], zigzags]).sort(1).indices
    rank = order.sort(1).indices
    ranks = (rank - 1).clamp_min(0), (rank + 1).minimum(rank.max())
    return torch.cat([order.gather(1, neighbour) for neighbour in ranks])


def _hilbert_places(row: Tensor, col: Tensor) -> Tensor:
    """How far each site lies along `scans.hilbert`, whose poses these are."""
    side = 2**_BITS
    poses, down, across = np.indices((4, side, side)).reshape(3, -1)
    places = np.zeros_like(poses)
    for bit in reversed(range(_BITS)):
        low, right = (((x >> bit) ^ (poses >> 1)) & 1 for x in (down, across))
        quarter = np.array([[0, 3], [1, 2]])[*np.where(poses & 1, (right, low), (low, right))]
        places, poses = 4 * places + quarter, poses ^ np.array([1, 0, 0, 3])[quarter]
    # Each halving above the least square that holds the grid would transpose the curve.
    spare = (_tensor(2 ** np.arange(_BITS * _LOOKUPS)) > torch.maximum(row, col).max()).sum()
    pose, place = spare % 2, torch.zeros_like(row)
    for unit in (side**power for power in reversed(range(_LOOKUPS))):
        entry = (pose * side + row // unit % side) * side + col // unit % side
        place, pose = place * side**2 + _tensor(places)[entry], _tensor(poses)[entry]
    return place
