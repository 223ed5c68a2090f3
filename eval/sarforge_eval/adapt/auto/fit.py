"""From labelled regions to a fitted `PixelHead`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sarforge.data.preprocess import measure
from sarforge.io.image import SarImage
from sarforge.models.adapted import pixel_maps, pixel_strides
from sarforge.nets.base import Network
from sarforge.nets.heads.pixels import PixelHead, PixelHeadConfig
from sarforge.nets.layers import statistics
from sarforge_eval.adapt.auto import choice
from sarforge_eval.adapt.auto.familiar import fit_familiar, usual_leads
from sarforge_eval.adapt.auto.folds import assign_folds
from sarforge_eval.adapt.auto.regression import Layers
from sarforge_eval.adapt.auto.samples import draw_samples
from sarforge_eval.datasets.scenes import Region

_HEADROOM = 0.25
"""How far a log height may pass those of the labels."""


@dataclass(frozen=True, eq=False)
class AutoHead:
    """A fitted head, with the backbone and the level that it belongs to."""

    head: PixelHead
    backbone: Network | None
    level: float
    choice: dict[str, Any]
    """For a result: the `head` in words, what the `folds` were, and each candidate's `trials`."""

    @torch.no_grad()
    def maps(self, image: SarImage) -> tuple[np.ndarray, np.ndarray]:
        """(rows, cols) classes or metres, and how unfamiliar each pixel is."""
        pixels = torch.from_numpy(measure(image).levelled(self.level))[None]
        found, unfamiliar = self.head(pixel_maps(self.backbone, pixels.to(self.head.bounds.device)))
        found = found[0].max(0).indices if self.head.config.class_count else found[0, 0]
        return found.cpu().numpy(), unfamiliar[0, 0].cpu().numpy()


def _fitted(problem: choice.Problem, candidate: choice.Candidate, prior: float) -> Layers:
    layers = problem.inputs.folded(problem.fit(candidate))
    layers.bias[: problem.classes or 1] += problem.shift(prior)
    return layers


def fit_auto(
    backbone: Network | None,
    regions: Sequence[Region],
    classes: int,
    level: float,
    count: int,
    seed: int,
) -> AutoHead:
    """The best candidate, from about `count` pixels. Without a backbone it is the simple choice."""
    is_simple = backbone is None
    samples, widths = draw_samples(backbone, regions, classes, level, count, seed, not is_simple)
    problem = choice.Problem(samples, classes, sum(widths[: len(statistics.STRIDES)]))
    folds, unit = assign_folds(samples, classes)
    candidates = [choice.SIMPLE] if is_simple else choice.CANDIDATES
    trials = choice.cross_validate(problem, folds, candidates) if unit else []
    candidate, prior = choice.SIMPLE if is_simple else choice.UNTESTED, 0.0
    if trials:
        best = choice.best_trial(trials)
        candidate, prior = best.candidate, best.prior

    fits = [_fitted(problem, candidate, prior)]
    if trials and candidate.penalty:
        # Cross-validation vouches for the features only on ground like the labelled.
        plain = choice.best_trial([trial for trial in trials if not trial.candidate.penalty])
        fits.append(_fitted(problem, plain.candidate, plain.prior))
    familiar = fit_familiar(problem, folds, widths[0])
    config = PixelHeadConfig(
        strides=pixel_strides(backbone),
        widths=widths,
        class_count=classes,
        hidden=candidate.hidden,
        fallback=len(fits) > 1,
        dimensions=len(familiar.embedding[0]),
    )
    with torch.random.fork_rng(devices=[]):
        head = PixelHead(config).requires_grad_(False)
    bounds = torch.stack(samples.targets.float().aminmax())
    bounds += _HEADROOM * torch.tensor([-1.0 if bounds[0] < 0 else 0.0, 1.0])
    head.load_state_dict(
        {
            "first.weight": torch.cat([layers.weight for layers in fits]),
            "first.bias": torch.cat([layers.bias for layers in fits]),
            "second": fits[0].second,
            "embedding.weight": familiar.embedding[0],
            "embedding.bias": familiar.embedding[1],
            "whitening.weight": familiar.whitening[0][..., None, None],
            "whitening.bias": familiar.whitening[1],
            "bounds": bounds,
            "leads": usual_leads(problem, fits[0](samples.values).T),
        }
    )
    record = {
        "head": str(candidate),
        "folds": unit,
        "trials": [
            {
                "head": str(trial.candidate),
                "score": float(trial.scores.mean()),
                "disturbed_score": float(trial.disturbed_scores.mean()),
            }
            for trial in trials
        ],
    }
    device = next(backbone.parameters()).device if backbone else "cpu"
    return AutoHead(head.to(device), backbone, level, record)
