"""Mask classes. An index means the same class in every shard of a set."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sarforge.data.shards.sample import UNLABELLED
from sarforge.errors import DataError
from sarforge.io.labels import Legend, survey_masks
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.survey import SceneInfo


@dataclass(frozen=True)
class Classes:
    names: tuple[str, ...]
    """Those of the shard set, followed by any that are new."""
    legend: Legend
    """Of the masks being ingested."""

    def renumber(self, mask: np.ndarray) -> np.ndarray:
        """From the legend's indices to the shard set's."""
        table = np.full(256, UNLABELLED, np.uint8)
        table[: len(self.legend.names)] = [self.names.index(name) for name in self.legend.names]
        return table[mask]


def find_classes(
    scenes: Sequence[SceneInfo], known: Sequence[str], options: IngestOptions
) -> Classes | None:
    """None if no scene has a mask."""
    masks = sorted({scene.product.mask for scene in scenes if scene.product.mask})
    if not masks:
        return None
    legend = survey_masks(masks, options.classes, options.mask_nodata)
    new = [name for name in legend.names if name not in known]
    are_named = not all(name.isdigit() or name.startswith("#") for name in known)
    if new and are_named and not options.classes:
        raise DataError(
            f"The shard set has the classes {', '.join(known)}. Say with --classes which of them "
            f"the mask values {', '.join(legend.names)} are."
        )
    if len(known) + len(new) > UNLABELLED:
        raise DataError(f"A shard set holds at most {UNLABELLED} classes. Start another one.")
    return Classes((*known, *new), legend)
