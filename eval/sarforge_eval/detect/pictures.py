"""Pictures of a detector's hits, misses and false alarms."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from sarforge.data.tiling import cut
from sarforge.io.image import Window
from sarforge_eval import pictures
from sarforge_eval.detect.data import Sample
from sarforge_eval.detect.scoring import FALSE_ALARM, HIT, Matches
from sarforge_eval.results import Panel

LEGEND = {"hit": "#2ecc71", "miss": "#ffd21f", "false alarm": "#ff4d4d"}
_SHOWN, _SIDE = 4, pictures.MAX_SIDE


def _outlines(
    sample: Sample, index: int, matches: Matches, threshold: float
) -> dict[str, np.ndarray]:
    found, verdicts = matches.found[index], matches.verdicts[index]
    is_kept = found.scores >= threshold
    return {
        "hit": found.corners[is_kept & (verdicts == HIT)],
        "miss": sample.boxes.corners[sample.boxes.counted][matches.best_scores[index] < threshold],
        "false alarm": found.corners[is_kept & (verdicts == FALSE_ALARM)],
    }


def _picture(sample: Sample, outlines: dict[str, np.ndarray], kind: str) -> np.ndarray:
    """The part of the image around the first outline of this kind."""
    shape = np.array(sample.image.data.shape[1:])
    size, centre = np.minimum(shape, _SIDE), outlines[kind][0].reshape(2, 2).mean(0)[::-1]
    row, col = (centre - size / 2).clip(0, shape - size).astype(int).tolist()
    part = cut(sample.image, Window(row, col, *size.tolist()))
    canvas = Image.fromarray(np.ascontiguousarray(pictures.grey(part.intensity())))
    for name, boxes in outlines.items():
        for box in boxes - [col + 1, row + 1, col, row]:
            ImageDraw.Draw(canvas).rectangle(box.tolist(), outline=LEGEND[name], width=2)
    return np.asarray(canvas)


def box_panels(
    samples: Sequence[Sample], matches: Matches, threshold: float
) -> tuple[list[Panel], dict[str, bytes]]:
    """A row for each of hits, misses and false alarms, with the images that have most of them."""
    outlines = [_outlines(s, index, matches, threshold) for index, s in enumerate(samples)]
    rows = []
    for kind in LEGEND:
        counts = np.array([len(own[kind]) for own in outlines])
        row = {}
        for index in np.argsort(-counts, kind="stable")[: min(_SHOWN, np.count_nonzero(counts))]:
            name = samples[index].image.source.rpartition("/")[2]
            title = f"{name}: {counts[index]} × {kind}"
            row[title] = _picture(samples[index], outlines[index], kind)
        rows.append(row)
    return pictures.as_panels([row for row in rows if row])
