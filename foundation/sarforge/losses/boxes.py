"""The loss of a detector that gives a score and a box in every cell.

Each target claims the cells under a Gaussian at its centre, as in TTFNet (Liu et al., 2020). They
learn its box by the generalised IoU. Their score learns the Gaussian times the IoU that they reach,
by the quality focal loss (Li et al., 2020), so that well-placed boxes rank first.
"""

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.ops import generalized_box_iou_loss

_SIGMA_SHARE, _MIN_SIGMA = 0.15, 2.0
"""The Gaussian's deviation as a share of the box's side, and its least value in pixels."""
_CLAIMED = 0.05
_TYPICAL_CELLS = 6.0
_BOX_WEIGHT = 1.5


def _inside(boxes: Tensor, centres: Tensor) -> Tensor:
    """(boxes, cells), True where a cell's centre lies in a box."""
    return ((centres > boxes[:, None, :2]) & (centres < boxes[:, None, 2:])).all(2)


def _gaussians(boxes: Tensor, centres: Tensor) -> Tensor:
    """(boxes, cells), 1 at the cell nearest to a box's centre, and else 0 outside the box."""
    middle, size = (boxes[:, :2] + boxes[:, 2:]) / 2, boxes[:, 2:] - boxes[:, :2]
    sigma = (_SIGMA_SHARE * size).clamp_min(_MIN_SIGMA)
    distance = ((centres - middle[:, None]) / sigma[:, None]).square().sum(2)
    gaussians = ((distance.amin(1, keepdim=True) - distance) / 2).clamp_min(-20).exp()
    return gaussians * ((gaussians == 1) | (_inside(boxes, centres) & (gaussians > _CLAIMED)))


def _paired_iou(one: Tensor, other: Tensor) -> Tensor:
    shared = one[:, 2:].minimum(other[:, 2:]) - one[:, :2].maximum(other[:, :2])
    overlap = shared.clamp_min(0).prod(1)
    return overlap / (sum((box[:, 2:] - box[:, :2]).prod(1) for box in (one, other)) - overlap)


def detection_loss(
    logits: Tensor, corners: Tensor, centres: Tensor, boxes: Tensor, classes: Tensor, unsure: Tensor
) -> Tensor:
    """The loss of one image, summed over its targets.

    `logits` is (cells, classes), `corners` (cells, 4) and `centres` (cells, 2), in pixels. `boxes`
    is (targets, 4). Cells in the (boxes, 4) of `unsure` are not taught to be background.
    """
    wanted, box_loss = torch.zeros_like(logits), corners.new_zeros(())
    weights = (~_inside(unsure, centres).any(0)).to(logits.dtype)
    if len(boxes):
        gaussians = _gaussians(boxes, centres)
        nearness, owners = gaussians.max(0)
        cells = nearness.nonzero()[:, 0]
        nearness, owners = nearness[cells], owners[cells]
        mass = gaussians.sum(1)[owners]
        errors = generalized_box_iou_loss(corners[cells], boxes[owners])
        box_loss = (errors * nearness / mass).sum()
        iou = _paired_iou(corners[cells].detach(), boxes[owners])
        wanted[cells, classes[owners]] = nearness * iou.sqrt()
        # A large target has hundreds of cells, and would drown the small ones.
        weights[cells] = (_TYPICAL_CELLS / mass).sqrt()
    entropy = F.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
    focal = entropy * (logits.sigmoid() - wanted).square()
    return (focal.sum(1) * weights).sum() / _TYPICAL_CELLS**0.5 + _BOX_WEIGHT * box_loss
