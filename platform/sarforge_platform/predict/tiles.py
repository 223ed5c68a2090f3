"""Work on scenes tile by tile, spread so that one large scene keeps every core or worker busy.

Within a process, threads share the tiles. On Ray, a scene that is more than one worker's share is
cut into pieces, whose tiles' results are stored. One task then finishes the scene from those, with
the same code as for a scene that was not cut, so the output is the same.
"""

import math
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import Protocol

import numpy as np
import safetensors.numpy
from pydantic import BaseModel

from sarforge import storage
from sarforge.core.progress import progress
from sarforge.data.levels import Level
from sarforge.data.preprocess import Preprocessor
from sarforge.data.tiling import even_spans
from sarforge.errors import SarforgeError
from sarforge.inference.batches import Arrays, TileFunction, in_threads, map_tiles
from sarforge.io import Scene
from sarforge.io.image import Window
from sarforge_platform.cpu import tile_threads, trim_memory
from sarforge_platform.predict.job import InferenceJob
from sarforge_platform.predict.scenes import (
    Failure,
    InferenceSummary,
    Input,
    SceneTask,
    check_arrived,
    each_scene,
    outcome_of,
    run_tasks,
    scenes_of,
)

Results = Iterator[tuple[Window, Arrays]]
_LEAST_TILES_IN_A_PIECE = 8
_PIECES_FOR_EACH_WORKER = 4  # so that workers of unequal speed end together
_TOLERATED_SHARE = 1.25
_READING_THREADS = 4


class TileWork(Protocol):
    """What to make of a scene's tiles. It is pickled, and its methods run in any process."""

    def windows(self, job: InferenceJob, scene: Scene) -> Sequence[Window]:
        """The tiles, which are the same at every call."""

    def function(self, job: InferenceJob, scene: Scene, level: Level) -> TileFunction:
        """What gives each tile's result."""

    def finish(
        self, job: InferenceJob, stem: str, scene: Scene, level: Level, results: Results
    ) -> InferenceSummary:
        """Write the files `<stem>.*` from the results, which come in the order of `windows`."""


class _Step(BaseModel, frozen=True):
    task: SceneTask
    folder: str | None = None
    """Where the results of its one scene's tiles are stored; None for scenes that are not cut."""
    tiles: tuple[int, int] | None = None
    """The start and the stop of the tiles to compute; None for the step that finishes a scene."""


class _TileCounts(BaseModel):
    parts: dict[str, int] = {}


def piece_counts(tiles: Sequence[int], workers: int) -> list[int]:
    """Into how many pieces to cut scenes of so many tiles. A worker's fair share stays whole."""
    share = sum(tiles) / workers
    size = max(math.ceil(share / _PIECES_FOR_EACH_WORKER), _LEAST_TILES_IN_A_PIECE)
    return [math.ceil(count / size) if count > _TOLERATED_SHARE * share else 1 for count in tiles]


def _stored(folder: str, index: int) -> str:
    return storage.join(folder, f"{index}.safetensors")


def _load(folder: str, index: int) -> Arrays:
    check_arrived(uri := _stored(folder, index))
    return safetensors.numpy.load(storage.read_bytes(uri))


def _tended(results: Results, total: int, is_shown: bool) -> Results:
    """The same results. Between them, progress is shown and memory is given back."""
    with progress("Tiles", total) if is_shown and total > 1 else nullcontext() as show:
        for done, result in enumerate(results, 1):
            if show:
                show(done)
            trim_memory()
            yield result


def _do(work: TileWork, job: InferenceJob, is_alone: bool, step: _Step) -> InferenceSummary:
    def results_of(scene: Scene, level: Level) -> Results:
        windows = work.windows(job, scene)
        if step.folder and not step.tiles:
            loaded = in_threads(partial(_load, step.folder), range(len(windows)), _READING_THREADS)
            return zip(windows, loaded, strict=True)
        windows = windows[slice(*step.tiles)] if step.tiles else windows
        function = work.function(job, scene, level)
        computed = map_tiles(scene, windows, function, job.device, tile_threads())
        return _tended(computed, len(windows), is_alone)

    def handle(item: Input, scene: Scene, level: Level) -> InferenceSummary:
        with closing(result for result in results_of(scene, level)) as results:
            if not (step.folder and step.tiles):
                part = re.sub(r"[^\w.+-]", "_", scene.part)
                stem = storage.join(job.out, f"{item.name}.{part}" if part else item.name)
                return work.finish(job, stem, scene, level, results)
            for index, (_, arrays) in enumerate(results, step.tiles[0]):
                packed = {name: np.asarray(array, order="C") for name, array in arrays.items()}
                storage.write_bytes(_stored(step.folder, index), safetensors.numpy.save(packed))
        return InferenceSummary()

    return each_scene(job, step.task, handle)


def _count_tiles(work: TileWork, job: InferenceJob, task: SceneTask) -> _TileCounts:
    """No counts for a product with a fault, which then stays whole, and is reported in its turn."""
    failed: list[Failure] = []
    with suppress(SarforgeError):
        scenes = scenes_of(task, job.options.read, failed)
        parts = {scene.part: len(work.windows(job, scene)) for _, scene in scenes}
        return _TileCounts(parts={} if failed else parts)
    return _TileCounts()


def _plan(
    work: TileWork, job: InferenceJob, tasks: Sequence[SceneTask], folder: str
) -> list[tuple[int, _Step]]:
    """The steps that compute, each with the index of its task."""
    whole = [(index, _Step(task=task)) for index, task in enumerate(tasks)]
    if job.is_local(len(tasks)) or any(task.inputs[1:] for task in tasks):
        return whole
    if (workers := job.workers()) == 1:
        return whole
    found = job.run("Sizes", partial(_count_tiles, work, job), tasks, _TileCounts, False)
    counts = [each.parts if each else {} for each in found]
    products = piece_counts([sum(parts.values()) for parts in counts], workers)
    steps = []
    for (index, step), parts, pieces in zip(whole, counts, products, strict=True):
        if pieces == 1:
            steps.append((index, step))
            continue
        for part, tiles in parts.items():
            task = step.task.model_copy(update={"part": part})
            spans = even_spans(tiles, max(1, round(pieces * tiles / sum(parts.values()))))
            if not spans[1:]:
                steps.append((index, _Step(task=task)))
                continue
            own = storage.join(folder, str(len(steps)))
            steps += [(index, _Step(task=task, folder=own, tiles=(s.start, s.stop))) for s in spans]
    return steps


def _run(work: TileWork, job: InferenceJob, tasks: Sequence[SceneTask]) -> list[InferenceSummary]:
    folder = storage.join(job.out, f".parts-{uuid.uuid4().hex}")
    steps, totals = _plan(work, job, tasks, folder), [InferenceSummary() for _ in tasks]
    is_alone = len(tasks) == 1 and job.is_local(1)

    def run(title: str, steps: list[tuple[int, _Step]], computes: bool) -> list[InferenceSummary]:
        todo = [step for _, step in steps]
        do = partial(_do, work, job.model_copy(update={"is_last_step": not computes}), is_alone)
        found = job.run("" if is_alone else title, do, todo, InferenceSummary, computes)
        return [outcome_of(step.task, each) for step, each in zip(todo, found, strict=True)]

    cut = {s.folder: (i, _Step(task=s.task, folder=s.folder)) for i, s in steps if s.folder}
    is_cut = bool(cut)
    try:
        for (index, step), outcome in zip(steps, run("Tasks", steps, True), strict=True):
            if not step.folder:
                totals[index].add(outcome)
            elif outcome.failed and step.folder in cut:  # once, however many of its pieces fail
                totals[index].add(outcome)
                del cut[step.folder]
        if last := list(cut.values()):
            for (index, _), outcome in zip(last, run("Joining", last, False), strict=True):
                totals[index].add(outcome)
    finally:
        if is_cut:
            storage.remove(folder)
    return totals


def run_over_tiles(
    job: InferenceJob, sources: Sequence[storage.Uri], work: TileWork, preprocessor: Preprocessor
) -> InferenceSummary:
    """Do `work` on every scene of the sources. Raises if no scene at all could be done."""
    return run_tasks(job, sources, partial(_run, work, job), preprocessor)
