"""`embed`: one Parquet file with a row for each chip or tile."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from sarforge import storage
from sarforge.data.levels import Level
from sarforge.io import Scene
from sarforge.outputs.embeddings import embed_scene
from sarforge.outputs.staging import staged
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


def _regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for table in tables:
        waiting.append(table)
        if (rows := rows + len(table)) >= _ROWS_IN_A_GROUP:
            yield pa.concat_tables(waiting)
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _write(uri: str, tables: Iterable[pa.Table], digest: str) -> None:
    groups = _regrouped(tables)
    first = next(groups)
    schema = first.schema.with_metadata({**first.schema.metadata, b"model_sha256": digest})
    with staged(uri) as path, pq.ParquetWriter(path, schema) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(group)


def _read(uris: Iterable[str]) -> Iterator[pa.Table]:
    for uri in uris:
        with storage.open_file(uri) as file:
            part = pq.ParquetFile(file)
            yield from map(part.read_row_group, range(part.num_row_groups))


def _embed(parts: str, job: InferenceJob, task: SceneTask) -> InferenceSummary:
    """Chips share the task's one part. A tiled scene gets its own, written as it is computed."""
    model, options = job.model(), job.options
    chips: list[pa.Table] = []

    def write(tables: Iterable[pa.Table]) -> list[str]:
        uri = storage.join(parts, f"{uuid.uuid4().hex}.parquet")
        _write(uri, tables, job.digest)
        return [uri]

    def handle(item: Input, scene: Scene, level: Level) -> list[str]:
        tables = embed_scene(model, scene, options.tile, level.value)
        first = next(tables)
        if (first["rows"][0].as_py(), first["cols"][0].as_py()) != scene.shape[1:]:
            return write(chain([first], tables))
        chips.append(first)
        return []

    outcome = each_scene(job, task, handle, for_maps=False)
    outcome.files += write(chips) if chips else []
    return outcome


def embed(
    ref: storage.Uri,
    sources: Sequence[storage.Uri],
    out: storage.Uri,
    options: InferOptions | None = None,
) -> InferenceSummary:
    """`out` is the file if it ends in .parquet, and otherwise its folder."""
    job = InferenceJob.open(ref, out, options)
    preprocessor = job.model(to_compute=False).preprocessor
    target = job.out if job.out.endswith(".parquet") else storage.join(job.out, FILE_NAME)
    parts = storage.join(target.rpartition("/")[0], f".parts-{uuid.uuid4().hex}")
    try:
        outcome = run_over_products(job, sources, partial(_embed, parts), preprocessor)
        _write(target, _read(outcome.files), job.digest)
    finally:
        storage.remove(parts)
    return outcome.model_copy(update={"files": [target]})
