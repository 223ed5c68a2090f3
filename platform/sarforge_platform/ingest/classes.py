"""Mask classes. An index means the same class in every shard of a set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sarforge.data.shards.manifest import Manifest
from sarforge.data.shards.sample import UNLABELLED
from sarforge.errors import DataError
from sarforge.io.labels import Legend, survey_masks
from sarforge.io.labels.legend import NAMED, are_named, fold, spell
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.survey import SceneInfo


@dataclass(frozen=True)
class Classes:
    """The classes of an ingest's masks, among those of its shard set."""

    names: tuple[str, ...]
    """Those of the shard set, followed by any that are new."""
    legend: Legend
    """Of the masks being ingested."""

    def renumber(self, mask: np.ndarray) -> np.ndarray:
        """From the legend's indices to the shard set's."""
        table = np.full(256, UNLABELLED, np.uint8)
        table[: len(self.legend.names)] = self._indices
        return table[mask]

    def own_pixels(self, tallies: Iterable[Sequence[int]]) -> list[int]:
        """The count of each class of the legend, from counts by the shard set's indices."""
        counts = list(tallies)
        return [sum(sum(own[index : index + 1]) for own in counts) for index in self._indices]

    @property
    def _indices(self) -> list[int]:
        folded = list(map(fold, self.names))
        return [folded.index(fold(name)) for name in self.legend.names]

    @property
    def values(self) -> dict[str, str]:
        """The value or colour of each class in these masks, where that is known."""
        pairs = zip(self._indices, self.legend.codes, strict=True)
        return {self.names[index]: spell(code) for index, code in pairs if 0 <= code < NAMED}


def find_classes(
    scenes: Sequence[SceneInfo], manifest: Manifest, options: IngestOptions
) -> Classes | None:
    """None if no scene has a mask."""
    masks = sorted({scene.product.mask for scene in scenes if scene.product.mask})
    if not masks:
        return None
    known, sensors = manifest.classes, {scene.sensor for scene in scenes}
    values: dict[str, str] = {}
    for name in sorted(manifest.sensors, key=sensors.__contains__):  # their own sensors' go last
        values |= manifest.sensors[name].class_values
    earlier, vectors = values if known else None, options.vectors("mask")
    legend = survey_masks(masks, options.classes, options.mask_nodata, earlier, vectors)
    new = [name for name in legend.names if fold(name) not in map(fold, known)]
    if not are_named(new) and new and are_named(known) and not options.classes:
        raise DataError(
            f"The shard set has the classes {', '.join(known)}. Say with --classes which of them "
            f"the mask values {', '.join(legend.names)} are."
        )
    if len(known) + len(new) > UNLABELLED:
        raise DataError(f"A shard set holds at most {UNLABELLED} classes. Start another one.")
    return Classes((*known, *new), legend)
