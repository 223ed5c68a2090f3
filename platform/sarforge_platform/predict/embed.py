"""`embed`: one Parquet file with a row for each chip or tile."""

import math
import uuid
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from sarforge import storage
from sarforge.data.levels import Level
from sarforge.data.preprocess import Measured, measure_window
from sarforge.errors import ConfigError, DataError
from sarforge.io import Scene
from sarforge.io.image import Window
from sarforge.models.adapted import Adapted
from sarforge.outputs.embeddings import embed_chips, embed_scene, nothing_to_embed, tile_side
from sarforge.outputs.staging import staged
from sarforge_platform.cpu import tile_threads, trim_memory
from sarforge_platform.predict.job import InferenceJob, InferOptions
from sarforge_platform.predict.scenes import (
    InferenceSummary,
    Input,
    SceneTask,
    each_scene,
    run_over_products,
)

FILE_NAME = "embeddings.parquet"
_ROWS_IN_A_GROUP = 4096
# A chip that waits for its batch keeps its file open.
_MOST_WAITING_CHIPS, _MOST_WAITING_PIXELS = 128, 2**22


def _of_one_length(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    lengths: dict[int, str] = {}
    for table in tables:
        lengths.setdefault(table["embedding"].type.list_size, table["source"][0].as_py())
        if len(lengths) > 1:
            (first, one), (second, other) = lengths.items()
            raise DataError(
                f"{other}: its channels give a vector of {second} values, and those of {one} "
                f"give {first}. With --join concat, all images need the same channels. Embed "
                "them apart, or choose common ones with --polarisations."
            )
        yield table


def _regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for table in tables:
        waiting.append(table)
        if (rows := rows + len(table)) >= _ROWS_IN_A_GROUP:
            yield pa.concat_tables(waiting)
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _write(uri: str, tables: Iterable[pa.Table], job: InferenceJob) -> None:
    groups = _regrouped(_of_one_length(tables))
    first = next(groups)
    record = {b"model_sha256": job.digest, b"join": job.options.join}
    schema = first.schema.with_metadata({**first.schema.metadata, **record})
    with staged(uri) as path, pq.ParquetWriter(path, schema) as writer:
        for group in chain([first], groups):
            writer.write_table(group)
            trim_memory()


def _read(uris: Iterable[str]) -> Iterator[pa.Table]:
    for uri in uris:
        with storage.open_file(uri) as file:
            part = pq.ParquetFile(file)
            yield from map(part.read_row_group, range(part.num_row_groups))


def _embed(parts: str, job: InferenceJob, task: SceneTask) -> InferenceSummary:
    """Chips that follow each other share batches and a part. A tiled scene gets its own part,
    which is written as it is computed.
    """
    model, options, files = job.model(), job.options, list[str]()
    chips: list[pa.Table] = []
    waiting: list[tuple[Scene, Measured, float]] = []

    def write(tables: Iterable[pa.Table]) -> None:
        _write(uri := storage.join(parts, f"{uuid.uuid4().hex}.parquet"), tables, job)
        files.append(uri)

    def embed_waiting() -> None:
        chips.extend(embed_chips(model, waiting, options.join))
        waiting.clear()

    def write_chips() -> None:
        embed_waiting()
        if chips:
            write(chips)
            chips.clear()

    def handle(item: Input, scene: Scene, level: Level) -> list[str]:
        if max(scene.shape[1:]) > tile_side(model, scene, options.tile):
            write_chips()
            write(
                embed_scene(model, scene, options.tile, level.value, options.join, tile_threads())
            )
            return []
        scene = model.preprocessor.ordered_scene(scene)
        if not (measured := measure_window(scene, Window(0, 0, *scene.shape[1:]))).pixels.any():
            raise nothing_to_embed(scene)
        waiting.append((scene, measured, level.value))
        pixels = sum(math.prod(each.shape) for each, *_ in waiting)
        if len(waiting) >= _MOST_WAITING_CHIPS or pixels >= _MOST_WAITING_PIXELS:
            embed_waiting()
        return []

    outcome = each_scene(job, task, handle, for_maps=False)
    write_chips()
    return outcome.model_copy(update={"files": files})


def embed(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> InferenceSummary:
    """`out` is the file if it ends in .parquet, and otherwise its folder."""
    job = InferenceJob.open(ref, out, options)
    model = job.model(to_compute=False)
    if job.options.join != "mean" and isinstance(model.network, Adapted):
        raise ConfigError(
            "--join does not apply: an adapted model joins channels as it was fitted to. "
            "Leave it out, or embed with the pretrained model."
        )
    target = job.out if job.out.endswith(".parquet") else storage.join(job.out, FILE_NAME)
    parts = storage.join(target.rpartition("/")[0], f".parts-{uuid.uuid4().hex}")
    try:
        outcome = run_over_products(job, sources, partial(_embed, parts), model.preprocessor)
        _write(target, _read(outcome.files), job)
    finally:
        storage.remove(parts)
    return outcome.model_copy(update={"files": [target]})
