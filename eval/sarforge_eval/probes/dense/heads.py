"""The heads of the dense probes, and the controls that need no model."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.errors import ModelError
from sarforge.inference.features import STRIDE
from sarforge.io.image import SarImage
from sarforge.io.labels import UNLABELLED
from sarforge.io.labels.legend import match_classes
from sarforge.models.frozen import FrozenModel
from sarforge_eval.probes.dense import nets
from sarforge_eval.probes.dense.cells import CELL, labelled_cells
from sarforge_eval.probes.dense.features import log_image
from sarforge_eval.probes.dense.task import Predictor, Task
from sarforge_eval.probes.fitting import fit, seeded

_BATCH, _CROP = 8, CELL + 4 * STRIDE
_LEARNING_RATE = 5e-3
_MAX_LOG_HEIGHT = 10.0


def linear(task: Task) -> Predictor:
    return _trained(nets.Linear, task, task.features)


def decoder(task: Task) -> Predictor:
    return _trained(nets.Decoder, task, task.features)


def scratch(task: Task) -> Predictor:
    def no_features(image: SarImage) -> Tensor:
        return torch.zeros(*(-(-side // STRIDE) for side in image.data.shape[1:]), 1)

    return _trained(nets.Scratch, task, no_features)


def constant(task: Task) -> Predictor:
    """The commonest class, or the one height that gives the least logRMSE."""
    labels = np.concatenate([region.labels[region.known] for region in task.regions])
    value = np.bincount(labels).argmax() if task.classes else np.expm1(_log_height(labels).mean())
    return lambda image: np.full(image.data.shape[1:], value)


def has_own_head(model: FrozenModel, classes: tuple[str, ...]) -> bool:
    """For these classes, or for heights if there are none."""
    if not classes:
        return "height_m" in model.network.outputs
    fits = not model.info.classes or match_classes(classes, model.info.classes) is not None
    return "probabilities" in model.network.outputs and fits


def own(task: Task) -> Predictor:
    """The head that the model was trained with. It learns nothing from the task's labels."""
    model, classes = task.model, task.classes
    if not has_own_head(model, classes):
        wanted = f"the classes {', '.join(classes)}" if classes else "heights"
        known = f" Its own are {', '.join(model.info.classes)}." * bool(
            classes and model.info.classes
        )
        raise ModelError(f"The model has no head for {wanted}.{known} Use --heads linear,decoder.")
    order = match_classes(classes, model.info.classes) or slice(None)

    def predict(image: SarImage) -> np.ndarray:
        maps = model.predict(image, level=task.level)
        if not classes:
            return maps["height_m"].reshape(image.data.shape[1:])
        if len(maps["probabilities"]) != len(classes):
            raise ModelError(f"The model's head does not give {len(classes)} classes.")
        return maps["probabilities"][order].argmax(0)

    return predict


def _log_height(height_m: np.ndarray) -> np.ndarray:
    return np.log1p(np.maximum(height_m, 0))


def _crop(layer: Tensor, row: int, col: int, side: int, fill: float = 0) -> Tensor:
    """A square of a (rows, cols, depth) layer, padded with `fill` where the layer ends."""
    part = layer[row : row + side, col : col + side]
    if part.shape[:2] == (side, side):
        return part
    return F.pad(part, (0, 0, 0, side - part.shape[1], 0, side - part.shape[0]), value=fill)


def _trained(
    network_class: Callable[[int, int, int], nn.Module],
    task: Task,
    features_of: Callable[[SarImage], Tensor],
) -> Predictor:
    """Cross-entropy, with each class weighted by 1 / √pixels; or squared error of log(1 + h)."""
    device, cells = task.model.device, labelled_cells(task.regions)
    features = [features_of(region.image) for region in task.regions]
    images = [log_image(region.image, task.level).permute(1, 2, 0) for region in task.regions]
    targets = [
        torch.from_numpy(r.labels if task.classes else _log_height(r.labels))[..., None]
        for r in task.regions
    ]
    sample = torch.cat([maps[::3, ::3].flatten(0, 1) for maps in features]).float().to(device)
    spread = sample.std(0, correction=0)
    mean, spread = sample.mean(0), spread + 0.01 * spread.mean() + 1e-12

    def forward(maps: Tensor, image: Tensor) -> Tensor:
        standard = (maps.to(device) - mean) / spread
        return network(standard.permute(0, 3, 1, 2), image.to(device).permute(0, 3, 1, 2))

    def example() -> tuple[Tensor, Tensor, Tensor]:
        index, *corner = cells[int(torch.randint(len(cells), ()))]
        backs = torch.randint((_CROP - CELL) // STRIDE + 1, (2,)).tolist()
        row, col = (
            max(0, min(start // STRIDE - back, size - _CROP // STRIDE))
            for start, back, size in zip(corner, backs, features[index].shape, strict=False)
        )
        unknown = UNLABELLED if task.classes else torch.nan
        return (
            _crop(features[index], row, col, _CROP // STRIDE),
            _crop(images[index], STRIDE * row, STRIDE * col, _CROP),
            _crop(targets[index], STRIDE * row, STRIDE * col, _CROP, unknown)[..., 0],
        )

    def loss() -> Tensor:
        maps, image, target = map(
            torch.stack, zip(*(example() for _ in range(_BATCH)), strict=True)
        )
        output, target = forward(maps, image), target.to(device)
        if task.classes:
            return F.cross_entropy(output, target.long(), weights, ignore_index=UNLABELLED)
        known = target.isfinite()
        return ((output[:, 0] + offset - target.nan_to_num()) ** 2 * known).sum() / known.sum()

    labels = torch.cat([target.flatten() for target in targets])
    if task.classes:
        weights = labels.bincount(minlength=UNLABELLED)[: len(task.classes)].clamp_min(1) ** -0.5
        weights = weights.to(device)
    else:
        offset = float(labels.nanmean())
    with seeded(task.seed):
        network = network_class(len(mean), images[0].shape[2], len(task.classes) or 1).to(device)
        fit({network: _LEARNING_RATE}, loss, task.config.steps)
    network.eval()

    @torch.no_grad()
    def predict(image: SarImage) -> np.ndarray:
        output = forward(
            features_of(image)[None], log_image(image, task.level).permute(1, 2, 0)[None]
        )
        if task.classes:
            return output[0].max(0).indices.cpu().numpy()
        return (output[0, 0] + offset).clamp(0, _MAX_LOG_HEIGHT).expm1().cpu().numpy()

    return predict
