"""The steps that train a detector, with its backbone frozen or not."""

import copy
import math
from collections import deque

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.flop_counter import FlopCounterMode

from sarforge.core.muon import MuonAdamW, suits_muon
from sarforge.core.precision import uses_bfloat16
from sarforge.core.settings import Settings
from sarforge.errors import TrainingError
from sarforge.io.boxes import Boxes
from sarforge.losses.boxes import detection_loss
from sarforge.models.detector import Detector
from sarforge.nets.backbones.joint_vit import JointVit
from sarforge.nets.heads.boxes import MULTIPLE, cell_centres
from sarforge.nets.heads.dense import head_image
from sarforge_eval.detect.mosaic import Mosaics

_WARM_UP_SHARE, _DECAY_SHARE = 0.05, 0.6
_AVERAGED_SHARE = 0.04
"""The weights that are kept are a running mean over about this share of the steps."""
_MAX_GRADIENT, _WEIGHT_DECAY = 5.0, 0.05
_FLOPS_PER_PIXEL = 100_000
"""A frozen backbone that costs more than this has each of its mosaics used several times."""
_KEPT_MOSAICS = 48
Example = tuple[Tensor, dict[int, Tensor], Boxes]


class Training(Settings):
    """How a detector is trained. Each step sees one mosaic."""

    side: int = Field(384, ge=128, le=1024, multiple_of=MULTIPLE)
    """The side of a mosaic in pixels. It should exceed that of the largest target."""
    learning_rate: float = Field(4e-3, gt=0)
    """The head's peak rate."""
    pretrained_rate: float = Field(0.15, gt=0)
    """In fine-tuning, the backbone's rate as a share of the head's."""
    muon_rate: float = Field(0.5, gt=0)
    """The same for the hidden matrices of a `joint-vit`, which Muon trains, as in pretraining."""
    steps: PositiveInt | None = None
    """By default they follow from the number of labelled targets."""


def _optimiser(network: Detector, config: Training) -> MuonAdamW:
    """Muon for the hidden matrices of the head and of a `joint-vit`, and AdamW for the rest."""
    head, rate = network.head, config.learning_rate
    outputs = {head.scores.weight, head.reach.weight}
    hidden = {w: None for w in head.parameters() if w.ndim > 1 and w not in outputs}
    pretrained = [w for w in network.backbone.parameters() if w.requires_grad]
    takes_muon = isinstance(network.backbone, JointVit)
    matrices = {w: None for w in pretrained if takes_muon and suits_muon(w)}
    others = [w for w in pretrained if w not in matrices]
    adamw = {"betas": (0.9, 0.99), "weight_decay": 0}
    return MuonAdamW(
        [
            {"params": list(hidden), "lr": rate, "weight_decay": _WEIGHT_DECAY, "muon": True},
            {"params": [w for w in head.parameters() if w not in hidden], "lr": rate, **adamw},
            {"params": others, "lr": rate * config.pretrained_rate, **adamw},
            {"params": list(matrices), "lr": rate * config.muon_rate, "muon": True, **adamw},
        ]
    )


class Trainer:
    """A short warm-up, a plateau and a linear decay. `averaged` is the outcome."""

    def __init__(self, network: Detector, config: Training, steps: int, finetune: bool) -> None:
        self.network = network.eval().to(memory_format=torch.channels_last)
        self.averaged = copy.deepcopy(network).requires_grad_(False)
        self.steps, self.done = steps, 0
        self.device = next(network.parameters()).device
        network.requires_grad_(False)
        trained = (network if finetune else network.head).requires_grad_()
        for layer in trained.modules():
            if isinstance(layer, nn.BatchNorm2d):
                layer.train()
        kept = self.averaged if finetune else self.averaged.head
        states = zip(kept.state_dict().values(), trained.state_dict().values(), strict=True)
        self.pairs = [pair for pair in states if pair[0].is_floating_point()]
        self.schedule = LambdaLR(_optimiser(network, config), self._rate_share)
        self.uses = 1 if finetune else self._uses_of_a_mosaic(config.side)
        self.kept = deque[Example](maxlen=_KEPT_MOSAICS if self.uses > 1 else 1)

    def _rate_share(self, step: int) -> float:
        rising, falling = (step + 1) / _WARM_UP_SHARE, (self.steps - step) / _DECAY_SHARE
        return min(1, rising / self.steps, falling / self.steps)

    def _uses_of_a_mosaic(self, side: int) -> int:
        pixels = torch.ones(1, self.network.config.channels, side, side, device=self.device)
        with FlopCounterMode(display=False) as counter, self._precision():
            self.network.head_maps(pixels)
        return max(1, math.ceil(counter.get_total_flops() / side**2 / _FLOPS_PER_PIXEL))

    def _precision(self) -> torch.autocast:
        return torch.autocast(
            self.device.type, torch.bfloat16, uses_bfloat16("fastest", self.device)
        )

    def _example(self, mosaics: Mosaics) -> Example:
        if self.done % self.uses:
            return self.kept[int(mosaics.rng.integers(len(self.kept)))]
        pixels, boxes = mosaics.draw()
        pixels = pixels[None].to(self.device)
        self.kept.append((head_image(pixels), self.network.head_maps(pixels), boxes))
        return self.kept[-1]

    def _loss(self, mosaics: Mosaics) -> Tensor:
        with self._precision():
            image, maps, boxes = self._example(mosaics)
            logits, corners = self.network.head(maps, image)
        targets, unsure = boxes[boxes.counted], boxes[~boxes.counted]
        loss = detection_loss(
            logits[0].flatten(1).T,
            corners[0].flatten(1).T,
            cell_centres(logits).flatten(1).T,
            boxes=logits.new_tensor(targets.corners),
            classes=torch.as_tensor(targets.classes, device=self.device),
            unsure=logits.new_tensor(unsure.corners),
        )
        return loss / max(len(targets), 4)

    def step(self, mosaics: Mosaics) -> float:
        """Learn from one mosaic, and return the loss."""
        self.network.zero_grad()
        if not (loss := self._loss(mosaics)).isfinite():
            raise TrainingError(
                f"The detector's loss is {loss.item()}. Lower training.learning_rate."
            )
        loss.backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), _MAX_GRADIENT, foreach=True)
        self.schedule.optimizer.step()
        self.schedule.step()
        self.done += 1
        share = 1 / max(1, _AVERAGED_SHARE * self.done)
        for mean, latest in self.pairs:
            mean.lerp_(latest, share)
        return loss.item()
