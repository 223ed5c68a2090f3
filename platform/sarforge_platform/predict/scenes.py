"""Going through products in tasks, past any that fail."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import partial

from pydantic import BaseModel

from sarforge import storage
from sarforge.data.channels import ChannelRule, pick_scene_channels
from sarforge.data.levels import Level
from sarforge.data.preprocess import Preprocessor, level_sum
from sarforge.data.scale import ScaleRule
from sarforge.errors import DataError, SarforgeError, StorageError
from sarforge.io import ReadOptions, Scene, open_scenes
from sarforge.io.products import find_products, log_notes, printable
from sarforge.io.scene import UNREADABLE
from sarforge.signal.level import LevelSum
from sarforge_platform.predict.job import InferenceJob
from sarforge_platform.predict.products import output_names
from sarforge_platform.ray.cluster import connect

_TASKS = 64
_MAX_PRODUCTS_IN_A_TASK = 256


class Failure(BaseModel, frozen=True):
    """A product that gave no output, and the cause."""

    source: str
    reason: str


class LevelUse(BaseModel, frozen=True):
    """A level, and the number of scenes that were divided by it."""

    level: float
    source: str
    """"given", "training", "pooled" or "own"."""
    scenes: int


class Unfamiliar(BaseModel, frozen=True):
    """How much of a scene is unlike any labelled pixel."""

    file: str
    """The layer that marks it."""
    share: float
    pixels: int
    """All that are not nodata."""


class InferenceSummary(BaseModel):
    """What an inference command wrote, and what failed."""

    scenes: int = 0
    """Those that were done."""
    files: list[str] = []
    failed: list[Failure] = []
    levels: list[LevelUse] = []
    """What the scenes were divided by."""
    notes: dict[str, int] = {}
    """What was guessed about the files, and for how many scenes."""
    unfamiliar: list[Unfamiliar] = []
    """For each scene, if the model tells unfamiliar ground."""
    boxes: int | None = None
    """How many objects were found, if the model is a detector."""

    @property
    def unfamiliar_share(self) -> float | None:
        """Of the pixels of all scenes together."""
        pixels = sum(each.pixels for each in self.unfamiliar)
        return sum(e.share * e.pixels for e in self.unfamiliar) / pixels if pixels else None

    def add(self, other: "InferenceSummary") -> None:
        """Count the scenes of `other` in."""
        self.scenes += other.scenes
        self.files += other.files
        self.failed += other.failed
        self.unfamiliar += other.unfamiliar
        for note, count in other.notes.items():
            self.notes[note] = self.notes.get(note, 0) + count
        if other.boxes is not None:
            self.boxes = (self.boxes or 0) + other.boxes


class Input(BaseModel, frozen=True):
    """A product, and what the driver has settled for it."""

    uri: str
    name: str
    """Of its outputs: relative to the output folder, and without an extension."""
    levels: dict[str, Level] = {}
    """Of each of its scenes, by their part; empty if the user has given one for all."""


class SceneTask(BaseModel, frozen=True):
    """Products that one worker handles in turn."""

    inputs: list[Input]
    channels: ChannelRule
    scale: ScaleRule = ScaleRule()
    level: Level | None
    """The one that the user has given."""
    part: str | None = None
    """If set, the only scene of its products to do."""


class _Brightness(BaseModel):
    scenes: list[tuple[str, str, LevelSum, str | None]] = []
    """The product's URI, the part, its sum and its sensor."""


Handler = Callable[[Input, Scene, Level], list[str] | InferenceSummary]
"""Does one scene, whose channels are the model's. It returns the files that it wrote, or a summary
if there is more to tell.
"""


def _failure(uri: str, reason: object) -> Failure:
    return Failure(source=printable(storage.redact(uri)), reason=printable(str(reason)))


def scenes_of(
    task: SceneTask, read: ReadOptions, failed: list[Failure], for_maps: bool = True
) -> Iterator[tuple[Input, Scene]]:
    """With the model's channels. A doubt about them joins the scene's notes."""
    for item in task.inputs:
        try:
            scenes = open_scenes(item.uri, read)
        except SarforgeError as error:
            failed.append(_failure(item.uri, error))
            continue
        for part, cause in scenes[0].metadata.get(UNREADABLE, {}).items():
            failed.append(_failure(f"{item.uri}#{part}", cause))
        for scene in (scene for scene in scenes if task.part in (None, scene.part)):
            try:
                indices, warning = task.channels.select(
                    scene.polarisations, scene.shape[0], scene.source, for_maps
                )
            except SarforgeError as error:
                failed.append(_failure(item.uri, error))
                continue
            scene = scene.noting(f"It {warning}") if warning else scene
            scene = scene.noting(doubt) if (doubt := task.scale.doubt(scene.spacing)) else scene
            yield item, pick_scene_channels(scene, indices)


def _measure(read: ReadOptions, task: SceneTask) -> _Brightness:
    """A scene that fails here fails again when its turn comes, and is reported then."""
    found = _Brightness()
    for item, scene in scenes_of(task, read, []):
        with suppress(SarforgeError):
            found.scenes.append((item.uri, scene.part, level_sum(scene), scene.sensor))
    return found


def each_scene(
    job: InferenceJob, task: SceneTask, handle: Handler, for_maps: bool = True
) -> InferenceSummary:
    """Call `handle` on every scene of the task, and note those that fail."""
    outcome = InferenceSummary()
    for item, scene in scenes_of(task, job.options.read, outcome.failed, for_maps):
        try:
            if (level := task.level or item.levels.get(scene.part)) is None:
                level_sum(scene)  # which raises whatever kept it from being measured
                raise DataError(f"{scene.source}: its level could not be measured. Try again.")
            done = handle(item, scene, level)
        except SarforgeError as error:
            outcome.failed.append(_failure(item.uri, error))
        else:
            outcome.add(InferenceSummary(files=done) if isinstance(done, list) else done)
            outcome.add(InferenceSummary(scenes=1, notes=Counter(scene.notes)))
    return outcome


def outcome_of(task: SceneTask, result: InferenceSummary | None) -> InferenceSummary:
    """A task without a result has failed in all its products."""
    cause = "its worker kept dying, perhaps for lack of memory. Try a smaller --tile."
    return result or InferenceSummary(
        failed=[_failure(item.uri, f"{storage.redact(item.uri)}: {cause}") for item in task.inputs]
    )


def _with_levels(
    job: InferenceJob, tasks: Sequence[SceneTask], preprocessor: Preprocessor
) -> list[SceneTask]:
    """A first pass over the pixels, since all scenes of a call share a level."""
    results = job.run(
        "Levels", partial(_measure, job.options.read), tasks, _Brightness, needs_model=False
    )
    scenes = [scene for result in results if result for scene in result.scenes]
    levels = preprocessor.levels.share(
        job.options.level, [s[2] for s in scenes], [s[3] for s in scenes]
    )
    by_uri: dict[str, dict[str, Level]] = {}
    for (uri, part, *_), level in zip(scenes, levels, strict=True):
        by_uri.setdefault(uri, {})[part] = level

    def settled(item: Input) -> Input:
        return item.model_copy(update={"levels": by_uri.get(item.uri, {})})

    return [task.model_copy(update={"inputs": [*map(settled, task.inputs)]}) for task in tasks]


def run_over_products(
    job: InferenceJob,
    sources: Sequence[storage.Uri],
    work: Callable[[InferenceJob, SceneTask], InferenceSummary],
    preprocessor: Preprocessor,
) -> InferenceSummary:
    """Do `work` on each task of the sources' products. Raises if no scene could be done."""

    def run(tasks: Sequence[SceneTask]) -> list[InferenceSummary]:
        results = job.run("Tasks", partial(work, job), tasks, InferenceSummary)
        return list(map(outcome_of, tasks, results))

    return run_tasks(job, sources, run, preprocessor, together=True)


def run_tasks(
    job: InferenceJob,
    sources: Sequence[storage.Uri],
    run: Callable[[Sequence[SceneTask]], list[InferenceSummary]],
    preprocessor: Preprocessor,
    together: bool = False,
) -> InferenceSummary:
    """Find the products and their levels, have `run` do their tasks, and sum up.

    `together` says that the products of a task share batches, so that a lone GPU wants few tasks.
    """
    # A new one, so that each call warns.
    preprocessor = Preprocessor(preprocessor.channels, preprocessor.levels, preprocessor.scale)
    given = preprocessor.levels.given(job.options.level)
    products, skips = find_products(sources)
    failed = [skip for skip in skips if skip.kind == "failed"]
    total = InferenceSummary(failed=[_failure(s.source, f"{s.source}: {s.reason}") for s in failed])
    if not products and not failed:
        raise DataError(
            f"{', '.join(map(storage.redact, sources))}: no image that SARForge reads is here. "
            "Give scenes, or folders of them."
        )
    uris = [product.uri for product in products]
    names = output_names(uris, sources) if uris else []
    inputs = [Input(uri=uri, name=name) for uri, name in zip(uris, names, strict=True)]
    count = 1 if together and job.options.local and job.options.gpu else _TASKS
    size = min(math.ceil(len(inputs) / count), _MAX_PRODUCTS_IN_A_TASK) or 1
    tasks = [
        SceneTask(
            inputs=inputs[start : start + size],
            channels=preprocessor.channels,
            scale=preprocessor.scale,
            level=given,
        )
        for start in range(0, len(inputs), size)
    ]
    with nullcontext() if job.is_local(len(tasks)) else connect(ray_data=False):
        tasks = tasks if given else _with_levels(job, tasks, preprocessor)
        outcomes = run(tasks)
    for outcome in outcomes:
        if outcome.files:
            check_arrived(outcome.files[-1])
        total.add(outcome)
    if not total.scenes:
        others = f" ({len(total.failed) - 1:,} more failed too.)" if total.failed[1:] else ""
        raise DataError(total.failed[0].reason + others)
    chosen = Counter(
        level for task in tasks for item in task.inputs for level in item.levels.values()
    )
    for level, count in ({given: total.scenes} if given else chosen).items():
        total.levels.append(LevelUse(level=level.value, source=level.source, scenes=count))
        preprocessor.warn(level.warning)
    log_notes(total.notes)
    return total


def check_arrived(uri: str) -> None:
    """Raise a `StorageError` if the driver cannot see a worker's file."""
    if not storage.exists(uri):
        raise StorageError(
            f"{storage.redact(uri)}: a worker wrote it, but it is not here. On a cluster, "
            "--out must be S3 or a folder that every node shares."
        )
