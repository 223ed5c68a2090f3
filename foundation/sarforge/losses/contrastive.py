"""Contrastive clustering (Li et al., AAAI 2021), with nearest neighbours as further positives.

`first` and `second` are two views of the same samples, row for row. To span all workers, pass
what `sarforge.core.distributed.all_gather` returns.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from sarforge.core.distributed import all_gather, first_row


def info_nce(student: Tensor, wanted: Tensor, temperature: float) -> Tensor:
    """InfoNCE of (views, batch, width) unit vectors against all workers' (batch, width) targets."""
    log_picks = torch.log_softmax(student @ all_gather(wanted).T / temperature, -1)
    return -log_picks.diagonal(first_row(len(wanted)), 1, 2).mean()


def koleo(features: Tensor) -> Tensor:
    """Mean −log of the distance from each row to its nearest of all workers', at unit length.

    It is the Kozachenko–Leonenko estimate of entropy (Sablayrolles et al., ICLR 2019), negated.
    """
    own = F.normalize(features.float())
    everyone = all_gather(own)
    cosines = (own @ everyone.T).detach()
    cosines.diagonal(first_row(len(own))).fill_(-2)
    return -((own - everyone[cosines.argmax(1)]).square().sum(1) + 1e-8).log().mean() / 2


def _cosines(vectors: Tensor) -> Tensor:
    """Of every pair of rows, with −inf for a row and itself. Autocast leaves float64 alone."""
    unit = F.normalize(vectors.double())
    itself = torch.eye(len(unit), dtype=torch.bool, device=unit.device)
    return (unit @ unit.T).float().masked_fill(itself, -torch.inf)


@torch.no_grad()
def neighbour_positives(features: Tensor, neighbours: int, share: float) -> Tensor:
    """(samples, samples) weights whose rows sum to 1: `share` is spread over each sample's nearest
    neighbours by cosine, and the rest stays on the sample.
    """
    itself = torch.eye(len(features), device=features.device)
    if not (count := min(neighbours, len(features) - 1)):
        return itself
    nearest = _cosines(features - features.mean(0)).topk(count).indices
    return ((1 - share) * itself).scatter(1, nearest, share / count)


def nt_xent(
    first: Tensor, second: Tensor, temperature: float, positives: Tensor | None = None
) -> Tensor:
    """Mean −log of the chance that a row picks its positive among all other rows of both views.

    `positives[i, j]` weighs the other view of sample j as a positive of sample i. By default a
    sample's own other view is its only one.
    """
    count = len(first)
    log_chance = (_cosines(torch.cat([first, second])) / temperature).log_softmax(1)
    across = log_chance[:count, count:] + log_chance[count:, :count]
    picked = across.diagonal() if positives is None else across * positives
    return -picked.sum() / (2 * count)


def size_entropy(assignments: Tensor) -> Tensor:
    """Entropy of the cluster sizes, in nats. `assignments` are (samples, clusters) chances."""
    sizes = assignments.float().mean(0)
    return -(sizes * sizes.clamp_min(1e-12).log()).sum()


def cluster_loss(
    first: Tensor, second: Tensor, temperature: float, positives: Tensor | None = None
) -> Tensor:
    """`nt_xent` over the columns of (samples, clusters) assignments, less the entropy of both
    views' cluster sizes. With `positives`, a sample's second view is the mix that they give.
    """
    paired = second if positives is None else positives.double() @ second.double()
    contrast = nt_xent(first.T.double(), paired.T.double(), temperature)
    return contrast - size_entropy(first) - size_entropy(second)
