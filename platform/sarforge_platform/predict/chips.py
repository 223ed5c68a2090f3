"""`predict` with a classifier of chips: one CSV file with a row for each."""

import codecs
import csv
import io
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial

from sarforge import storage
from sarforge.core.text import csv_cell
from sarforge.data.levels import Level
from sarforge.errors import ConfigError, DataError
from sarforge.io import Scene
from sarforge.io.image import SarImage
from sarforge.models.adapted import ChipModel
from sarforge.outputs.staging import staged
from sarforge_platform.predict.job import InferenceJob
from sarforge_platform.predict.scenes import (
    InferenceSummary,
    Input,
    SceneTask,
    each_scene,
    run_over_products,
)

FILE_NAME = "predictions.csv"


def _encoded(rows: Iterable[Iterable[object]]) -> bytes:
    csv.writer(text := io.StringIO()).writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode()


def _classify(parts: str, job: InferenceJob, task: SceneTask) -> InferenceSummary:
    """Writes the task's rows as one part. Chips of one level go through the network together."""
    model, paths = job.model(), list[str]()
    chips: dict[float, dict[int, SarImage]] = defaultdict(dict)

    def handle(item: Input, scene: Scene, level: Level) -> InferenceSummary:
        assert isinstance(model.network, ChipModel)
        model.network.check_size(scene.shape[1:], scene.source)
        if not (image := scene.read()).linear().any():
            raise DataError(f"{scene.source}: every pixel is zero or nodata, so it has no class.")
        chips[level.value][len(paths)] = image
        paths.append(storage.redact(item.uri) + f"#{scene.part}" * bool(scene.part))
        # The network logs this itself, but what a Ray worker logs does not reach the user.
        warning = "" if job.options.local else model.network.size_warning(scene.shape[1:])
        return InferenceSummary(notes={warning: 1} if warning else {})

    outcome, rows = each_scene(job, task, handle, for_maps=False), {}
    for level, alike in chips.items():
        for index, row in zip(alike, model.classify([*alike.values()], level), strict=True):
            name = model.info.classes[row.argmax()]
            rows[index] = [paths[index], name, *(float(f"{p:.6g}") for p in row), level]
    if rows:
        outcome.files.append(storage.join(parts, f"{uuid.uuid4().hex}.csv"))
        storage.write_bytes(outcome.files[0], _encoded(rows[index] for index in sorted(rows)))
    return outcome


def classify_chips(job: InferenceJob, sources: Sequence[storage.Uri]) -> InferenceSummary:
    """`job.out` is the file if it ends in .csv, and otherwise its folder."""
    if job.options.tile or job.options.overlap is not None:
        raise ConfigError("--tile and --overlap do not apply: this model classifies whole chips.")
    model = job.model(to_compute=False)
    target = job.out if job.out.lower().endswith(".csv") else storage.join(job.out, FILE_NAME)
    parts = storage.join(target.rpartition("/")[0], f".parts-{uuid.uuid4().hex}")
    header = ["path", "class", *(f"p_{name}" for name in model.info.classes), "level"]
    try:
        outcome = run_over_products(job, sources, partial(_classify, parts), model.preprocessor)
        with staged(target) as path, path.open("wb") as file:
            file.write(codecs.BOM_UTF8 + _encoded([header]))  # or Excel assumes a code page
            file.writelines(map(storage.read_bytes, outcome.files))
    finally:
        storage.remove(parts)
    return outcome.model_copy(update={"files": [target]})
