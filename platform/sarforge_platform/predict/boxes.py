"""`predict` with a detector: a GeoJSON file of the targets in each scene."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import cast

import numpy as np

from sarforge import storage
from sarforge.data.levels import Level
from sarforge.data.tiling import Tiling
from sarforge.errors import DataError
from sarforge.inference.batches import Arrays, Tile, TileFunction
from sarforge.inference.boxes import box_tiling, centred_on, find_boxes, merged, own_boxes
from sarforge.io import Scene
from sarforge.io.boxes import Boxes
from sarforge.io.boxes.area import open_area
from sarforge.io.image import Window
from sarforge.models.detector import Detector
from sarforge.outputs.boxes import write_boxes
from sarforge_platform.predict.job import InferenceJob
from sarforge_platform.predict.scenes import InferenceSummary
from sarforge_platform.predict.tiles import run_over_tiles


@dataclass(frozen=True)
class BoxWork:
    """Finds the targets that each tile answers for, and joins them for the scene."""

    tiling: Tiling
    threshold: float

    def windows(self, job: InferenceJob, scene: Scene) -> Sequence[Window]:
        return self.tiling.windows(scene.shape[1:])

    def function(self, job: InferenceJob, scene: Scene, level: Level) -> TileFunction:
        network = job.model().network
        area = open_area(job.options.mask, scene) if job.options.mask else None

        def in_tiles(tiles: Sequence[Tile]) -> list[Arrays]:
            left_out = [area(t.window) if area else np.zeros((1, 1), bool) for t in tiles]
            measured = [tile.measured for tile in tiles]
            if all(
                out.all() or not m.valid.any() for out, m in zip(left_out, measured, strict=True)
            ):
                return [asdict(Boxes.of())] * len(tiles)
            found, results = find_boxes(network, measured, level.value, self.threshold), []
            for tile, boxes, out in zip(tiles, found, left_out, strict=True):
                window = tile.window
                boxes = own_boxes(boxes, window, scene, self.tiling.overlap)
                results.append(
                    asdict(boxes[~centred_on(boxes.moved(-window.col, -window.row), out)])
                )
            return results

        return in_tiles

    def finish(
        self,
        job: InferenceJob,
        stem: str,
        scene: Scene,
        level: Level,
        results: Iterator[tuple[Window, Arrays]],
    ) -> InferenceSummary:
        boxes, uri = merged(Boxes(**arrays) for _, arrays in results), f"{stem}.boxes.geojson"
        write_boxes(uri, boxes, job.model(to_compute=False).info.classes, scene.georeference)
        return InferenceSummary(files=[uri], boxes=len(boxes))


def detect_boxes(job: InferenceJob, sources: Sequence[storage.Uri]) -> InferenceSummary:
    """Write NAME.boxes.geojson for each scene, even if it holds no target."""
    model, options = job.model(to_compute=False), job.options
    if options.mask and not storage.exists(options.mask):
        raise DataError(f"--mask: there is no file {storage.redact(options.mask)}.")
    config = cast(Detector, model.network).config
    chosen = options.model_dump(include={"tile", "overlap"}, exclude_none=True)
    work = BoxWork(
        box_tiling(config.largest).model_copy(update=chosen),
        config.threshold if options.threshold is None else options.threshold,
    )
    return run_over_tiles(job, sources, work, model.preprocessor)
