"""Scores of detections against labels. The matching and the AP are those of COCO's own library."""

import io
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from torchvision.ops import box_iou

from sarforge.io.boxes import Boxes

LEAST_SCORE = 0.02
"""AP ranks all detections down to this score."""
HIT, FALSE_ALARM, NOT_SCORED = 1, 0, -1
_COCO_DETECTIONS = 100
_NEAR_BEST = 0.02


@dataclass(frozen=True, eq=False)
class Matches:
    """Detections matched with labels. Hits are those at an IoU of 0.5."""

    precision: np.ndarray
    """(10 IoU thresholds, classes) average precision, with NaN for a class that has no target."""
    found: Sequence[Boxes]
    verdicts: Sequence[np.ndarray]
    """For each image, `HIT`, `FALSE_ALARM` or `NOT_SCORED` for each detection."""
    best_scores: Sequence[np.ndarray]
    """For each image, the score of the detection that hit each counted target, or −1."""

    def average_precisions(self) -> dict[str, float]:
        """In per cent, as means over the classes."""
        means = 100 * np.nanmean(self.precision, 1)
        return {"ap50": float(means[0]), "ap75": float(means[5]), "ap50_95": float(means.mean())}

    def at(self, threshold: float) -> dict[str, float]:
        """Precision, recall and F1 of the detections that score at least `threshold`."""
        scores = np.concatenate([boxes.scores for boxes in self.found])
        verdicts = np.concatenate(self.verdicts)[scores >= threshold]
        hits, alarms = (int((verdicts == kind).sum()) for kind in (HIT, FALSE_ALARM))
        targets = sum(map(len, self.best_scores))
        return {
            "precision": hits / max(hits + alarms, 1),
            "recall": hits / targets,
            "f1": 2 * hits / (hits + alarms + targets),
        }

    def best_threshold(self) -> float:
        """The middle of the thresholds whose F1 is near the best, which is steadier than that."""
        thresholds = np.arange(0.05, 0.95, 0.01)
        f1 = np.array([self.at(threshold)["f1"] for threshold in thresholds])
        return round(float(np.median(thresholds[f1 >= f1.max() - _NEAR_BEST])), 2)


def _records(image: int, boxes: Boxes) -> list[dict[str, Any]]:
    """COCO has no `difficult`, but it leaves out a target whose area is out of range."""
    return [
        {
            "image_id": image,
            "index": index,
            "category_id": int(boxes.classes[index]),
            "bbox": [*boxes.corners[index, :2], *size],
            "score": float(boxes.scores[index]),
            "area": -1 if boxes.difficult[index] else 1,
            "iscrowd": int(boxes.crowd[index]),
        }
        for index, size in enumerate(boxes.sizes)
    ]


def _collection(images: Sequence[Boxes], classes: int) -> COCO:
    records = [record for pair in enumerate(images) for record in _records(*pair)]
    collection = COCO()
    collection.dataset = {
        "images": [{"id": index} for index in range(len(images))],
        "categories": [{"id": index} for index in range(classes)],
        "annotations": [record | {"id": number} for number, record in enumerate(records, 1)],
    }
    collection.createIndex()
    return collection


def _with_copies(labels: Boxes, found: Boxes) -> Boxes:
    """Pascal VOC forgives every detection of a difficult target, and COCO only one for each."""
    overlaps = box_iou(torch.from_numpy(labels.corners), torch.from_numpy(found.corners))
    copies = np.where(labels.difficult, (overlaps >= 0.5).sum(1).numpy(), 0)
    return Boxes.joined([labels, labels[np.repeat(np.arange(len(labels)), copies)]])


def match(found: Sequence[Boxes], labels: Sequence[Boxes], classes: int) -> Matches:
    """Score each image's detections against its labels, of which at least one must count.

    As in COCO, an image's best 100 detections of a class are scored, unless it takes more to give
    the most crowded image two for each target.
    """
    with redirect_stdout(io.StringIO()):
        truth = _collection([*map(_with_copies, labels, found)], classes)
        detections = _collection(found, classes)
        scorer = COCOeval(truth, detections, "bbox")
        scorer.params.areaRng, scorer.params.areaRngLbl = [[0, 2]], ["all"]
        scorer.params.maxDets = [max(_COCO_DETECTIONS, 2 * max(map(len, labels)))]
        scorer.evaluate()
        scorer.accumulate()
    verdicts = [np.full(len(boxes), NOT_SCORED) for boxes in found]
    best = [np.full(len(boxes), -1.0) for boxes in labels]
    for entry in filter(None, scorer.evalImgs):
        image = entry["image_id"]
        outcomes = zip(entry["dtIds"], entry["dtMatches"][0], entry["dtIgnore"][0], strict=True)
        for number, target, is_ignored in outcomes:
            if not is_ignored:
                detection = detections.anns[number]
                verdicts[image][detection["index"]] = HIT if target else FALSE_ALARM
                if target:
                    best[image][truth.anns[int(target)]["index"]] = detection["score"]
    precision = scorer.eval["precision"][..., 0, 0].mean(1)
    counted = [scores[boxes.counted] for scores, boxes in zip(best, labels, strict=True)]
    return Matches(np.where(precision < 0, np.nan, precision), found, verdicts, counted)
