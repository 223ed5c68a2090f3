"""MERLIN-multitask: despeckling on every sample, segmentation and height on the labelled ones."""

from typing import Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from sarforge.core.distributed import all_sum
from sarforge.data.batch import Batch
from sarforge.errors import DataError
from sarforge.losses.supervised import class_weights, height_loss, segmentation_loss
from sarforge.methods import merlin
from sarforge.methods.base import DataSummary, Losses, Method
from sarforge.nets.dense.multitask import HeadsConfig, MultitaskConfig, MultitaskNet

_WITHOUT_PHASE = " Or set method.lambda_despeckle=0 and method.network.input=amplitude."


class MerlinMultitaskConfig(merlin.ComponentsConfig):
    """The defaults are the published settings."""

    name: Literal["merlin-multitask"] = "merlin-multitask"
    network: HeadsConfig = HeadsConfig()
    lambda_segmentation: float = Field(0.9, ge=0)
    lambda_height: float = Field(0.1, ge=0)
    """The error is in metres, squared."""
    lambda_despeckle: float = Field(0.9, ge=0)
    class_balance: float = Field(1.0, ge=0, le=1)
    """0 weighs all pixels alike, and 1 all classes."""

    @model_validator(mode="after")
    def _has_a_task_it_can_learn(self) -> Self:
        if not (self.lambda_segmentation or self.lambda_height or self.lambda_despeckle):
            raise ValueError("every lambda is 0, so there is nothing to learn.")
        if self.lambda_despeckle and self.network.input != "components":
            raise ValueError("despeckling needs network.input=components, or lambda_despeckle=0.")
        return self


def _check_labels(config: MerlinMultitaskConfig, data: DataSummary) -> None:
    for task, layer in (("segmentation", "mask"), ("height", "height")):
        if getattr(config, f"lambda_{task}") and layer not in data.layers:
            raise DataError(
                f"No training sample has a {layer}. Ingest with --{layer}s, "
                f"or set method.lambda_{task}=0."
            )
    if config.lambda_segmentation and len(data.classes) < 2:
        raise DataError(
            f"The masks hold {len(data.classes)} class, and segmentation needs two or more. "
            "Label the background too, or set method.lambda_segmentation=0."
        )


class MerlinMultitask(Method):
    """A head runs only if some worker has labels for it, and then on all workers. Otherwise it
    gets no gradient at all, so neither momentum nor weight decay moves it.
    """

    Config = MerlinMultitaskConfig
    centres_chips = False
    has_idle_parameters = True
    class_weights: Tensor

    def __init__(self, config: MerlinMultitaskConfig, data: DataSummary) -> None:
        super().__init__()
        if config.network.input == "components":
            merlin.check_phase(data, _WITHOUT_PHASE)
        _check_labels(config, data)
        lambdas = {
            "segmentation": config.lambda_segmentation,
            "height": config.lambda_height,
            "despeckle": config.lambda_despeckle,
        }
        self.config, self.lambdas = config, {task: w for task, w in lambdas.items() if w}
        self.network = MultitaskNet(
            MultitaskConfig(
                **dict(config.network),
                classes=len(data.classes) if config.lambda_segmentation else 0,
                height=config.lambda_height > 0,
                despeckle=config.lambda_despeckle > 0,
            )
        )
        merlin.check_patch(self.network, data)
        pixels = data.class_pixels or (1,) * max(len(data.classes), 1)
        self.register_buffer("class_weights", class_weights(pixels, config.class_balance))

    def forward(self, batch: Batch) -> Losses:
        pixels = merlin.jittered(batch, self.config)
        seen, held_out = merlin.split(pixels, self.config.swap)
        if self.config.network.input == "amplitude":
            seen = pixels.abs()
        maps = self.network.decode(seen)
        # An idle term still reaches the backbone: with no backward pass, DDP would not share what
        # the earlier passes of an accumulated step have gathered.
        terms = dict.fromkeys(self.lambdas, 0 * maps[0][0, 0, 0, 0].float())
        if "despeckle" in terms:
            log_reflectivity = self.network.log_reflectivity(seen, maps)
            terms["despeckle"] = merlin.despeckling_loss(log_reflectivity, held_out, batch)
        labels = {task: merlin.repeated(label, seen) for task, label in self._labels(batch).items()}
        return Losses(terms | self._supervised(maps, labels), self.lambdas)

    def _labels(self, batch: Batch) -> dict[str, Tensor]:
        labels = {}
        if "segmentation" in self.lambdas and batch.mask is not None:
            labels["segmentation"] = torch.where(batch.valid, batch.mask, -1)
        if "height" in self.lambdas and batch.height_m is not None:
            labels["height"] = torch.where(batch.valid, batch.height_m, torch.nan)
        return labels

    def _supervised(self, maps: list[Tensor], labels: dict[str, Tensor]) -> dict[str, Tensor]:
        """The terms that some worker has labels for. Heads skip unlabelled samples."""
        if labels and not maps[0].is_meta:
            known = [
                label.isfinite() if label.is_floating_point() else label >= 0
                for label in labels.values()
            ]
            has_labels = torch.stack(known).flatten(2).any(2)  # (task, sample)
            counts = all_sum(has_labels.sum(1)).tolist()
            rows = has_labels.any(0).nonzero()[:, 0]
            # A worker without labels goes through the same motions on one sample, of no weight.
            rows = rows if len(rows) else rows.new_zeros(1)
            labels = {t: labels[t][rows] for t, count in zip(labels, counts, strict=True) if count}
            if len(rows) < len(maps[0]):
                maps = [level[rows].contiguous(memory_format=torch.channels_last) for level in maps]
        if not labels:
            return {}
        terms, joined = {}, self.network.joined(maps)
        if (mask := labels.get("segmentation")) is not None:
            logits = self.network.logits(maps, joined)
            terms["segmentation"] = segmentation_loss(logits, mask, self.class_weights)
        if (height_m := labels.get("height")) is not None:
            terms["height"] = height_loss(self.network.height_m(maps, joined)[:, 0], height_m)
        return terms

    def frozen(self) -> MultitaskNet:
        return self.network

    def blocks(self) -> list[nn.Module]:
        return list(self.network.decoder)

    def previews(self, batch: Batch) -> dict[str, Tensor]:
        return merlin.despeckling_previews(self.network, batch)
