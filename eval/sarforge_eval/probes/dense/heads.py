"""The heads of the dense probes, and the controls that need no model."""

from collections.abc import Callable
from dataclasses import dataclass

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
from sarforge.nets.heads.dense import DenseHead
from sarforge_eval.probes.dense import nets
from sarforge_eval.probes.dense.cells import CELL, LabelledCrops, class_pixels
from sarforge_eval.probes.dense.features import log_image
from sarforge_eval.probes.dense.task import Predictor, Task
from sarforge_eval.probes.fitting import fit, seeded

_BATCH, _CROP = 8, CELL + 4 * STRIDE
_LEARNING_RATE = 5e-3


@dataclass(frozen=True, eq=False)
class FittedHead:
    """A `Predictor` whose module can be saved, as `sarforge adapt` does."""

    head: DenseHead
    task: Task
    features_of: Callable[[SarImage], Tensor]

    @torch.no_grad()
    def __call__(self, image: SarImage) -> np.ndarray:
        features, pixels = self.features_of(image), log_image(image, self.task.level)
        inputs = [x[None].to(self.task.model.device) for x in (features.permute(2, 0, 1), pixels)]
        if self.task.classes:
            return self.head(*inputs)[0].max(0).indices.cpu().numpy()
        return self.head.height_m(*inputs)[0, 0].cpu().numpy()


def linear(task: Task) -> FittedHead:
    """Fit a linear map of the frozen features."""
    return _trained(nets.Linear, task, task.features)


def decoder(task: Task) -> FittedHead:
    """Fit a small decoder of the frozen features and the image."""
    return _trained(nets.Decoder, task, task.features)


def scratch(task: Task) -> Predictor:
    """Fit the control that sees only the image."""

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


def pixel_loss(task: Task) -> Callable[[Tensor, Tensor], Tensor]:
    """Cross-entropy, with each class weighted by 1 / √pixels; or squared error of log(1 + h).

    It takes a head's output, and (batch, rows, cols) labels as regions hold them.
    """
    if task.classes:
        pixels = sum(class_pixels(region.labels) for region in task.regions)
        weights = torch.as_tensor(pixels)[: len(task.classes)].clamp_min(1) ** -0.5
        weights = weights.to(task.model.device)
        return lambda output, labels: F.cross_entropy(
            output, labels.long(), weights, ignore_index=UNLABELLED
        )

    def squared_error(output: Tensor, height_m: Tensor) -> Tensor:
        known, target = height_m.isfinite(), height_m.nan_to_num().clamp_min(0).log1p()
        return ((output[:, 0] - target) ** 2 * known).sum() / known.sum()

    return squared_error


def _trained(
    network_class: Callable[[int, int, int], nn.Module],
    task: Task,
    features_of: Callable[[SarImage], Tensor],
) -> FittedHead:
    device, error = task.model.device, pixel_loss(task)
    crops = LabelledCrops(task.regions, (_CROP, _CROP), STRIDE)
    features = [features_of(region.image) for region in task.regions]
    images = [log_image(region.image, task.level).permute(1, 2, 0) for region in task.regions]
    targets = [torch.from_numpy(region.labels)[..., None] for region in task.regions]
    sample = torch.cat([maps[::3, ::3].flatten(0, 1) for maps in features]).float()
    spread = sample.std(0, correction=0)

    def example() -> tuple[Tensor, Tensor, Tensor]:
        index, row, col = crops.draw()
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
        output = head(maps.to(device).permute(0, 3, 1, 2), image.to(device).permute(0, 3, 1, 2))
        return error(output, target.to(device))

    with seeded(task.seed):
        layers = network_class(len(spread), images[0].shape[2], len(task.classes) or 1)
        head = DenseHead(layers, len(spread))
        gains = task.features.gains if features_of is task.features else 1.0
        head.mean, head.spread = sample.mean(0), (spread + 0.01 * spread.mean() + 1e-12) / gains
        if not task.classes:
            heights = np.concatenate([region.labels[region.known] for region in task.regions])
            head.offset.fill_(float(_log_height(heights).mean()))
        fit({head.to(device): _LEARNING_RATE}, loss, task.config.steps)
    return FittedHead(head.eval(), task, features_of)
