"""Getting a run's teacher ready before its workers start."""

import json
import logging
from dataclasses import asdict, replace
from functools import partial

import safetensors.torch
import torch

from sarforge import storage
from sarforge.core.records import parse_record
from sarforge.data.shards.manifest import MANIFEST
from sarforge.errors import ConfigError, DataError, SarforgeError
from sarforge.methods.teacher import FrozenTeacher
from sarforge.models.card import redacted
from sarforge.models.checkpoint import CONFIG, FINGERPRINTS
from sarforge.models.frozen import FrozenModel, load
from sarforge.models.info import Teacher
from sarforge_eval.cache import model_digest
from sarforge_eval.datasets.source import digest_of
from sarforge_platform.stream.mix import Source
from sarforge_platform.train import taught_shards as shards
from sarforge_platform.train.job import Job
from sarforge_platform.train.run_folder import has_weights
from sarforge_platform.train.taught import (
    COMPONENTS,
    FOLDER,
    FORMAT_VERSION,
    RECORD,
    Taught,
    frozen_teacher,
    teacher_config,
)

logger = logging.getLogger(__name__)


def with_teacher(job: Job, on_gpus: bool = False) -> Job:
    """`job`, with its teacher's maps stored or its online teacher fitted, if it has a teacher.

    Maps are kept beside the shards, so that later runs find them. With Ray workers they are
    computed on Ray Data, and Ray must then be connected.
    """
    if (config := teacher_config(job.recipe)) is None or job.taught is not None:
        return job
    places = [job.out] if config.online else [job.data, job.out]
    last_file = CONFIG if config.online else MANIFEST

    def found(taught: Taught) -> Taught | None:
        roots = (storage.join(place, FOLDER, taught.key) for place in places)
        whole = (root for root in roots if storage.exists(storage.join(root, last_file)))
        return next((taught.model_copy(update={"uri": root}) for root in whole), None)

    record = storage.join(job.out, RECORD)
    if has_weights(job.out) and storage.exists(record):  # a name on the hub may have moved since
        saved = parse_record(Taught, storage.read_bytes(record), record, FORMAT_VERSION, DataError)
        if taught := found(saved):
            return replace(job, taught=taught)
    model, sources = _load(config.model), _taught_sources(job)
    work = _work(job, frozen_teacher(job.recipe, model))
    parts = [] if config.online else _parts(job, sources, config.patches)
    new = _described(job, model, config.model, work, parts)
    if (taught := found(new)) is None:
        root = _writable(places, new.key, model.fingerprints)
        shards.fit_teacher(work, sources, min(job.samples_drawn, config.patches))
        if config.online:
            components = safetensors.torch.save(dict(work.teacher.named_buffers(recurse=False)))
            storage.write_bytes(storage.join(root, COMPONENTS), components)
            model.save(root)
        else:
            shards.write_taught(work, parts, root, _runner(job, work, on_gpus))
        taught = new.model_copy(update={"uri": root})
    storage.write_bytes(record, taught.model_dump_json(indent=2).encode())
    return replace(job, taught=taught)


def _load(ref: str) -> FrozenModel:
    try:
        model = load(ref)
    except SarforgeError as error:
        raise ConfigError(
            f"method.teacher.model: {error} With method.lambda_teacher=0, no teacher is needed."
        ) from None
    if not model.network.strides or model.network.reads_phase:
        raise ConfigError(
            f"method.teacher.model: {storage.redact(ref)} gives no feature maps of an amplitude "
            "image. Name a public model, or a checkpoint of SAFE."
        )
    return model


def _taught_sources(job: Job) -> list[Source]:
    if sources := [source for source in job.plan.sources if source.sensor not in job.looks]:
        return sources
    raise DataError(
        f"{storage.redact(job.data)}: has only looks ({', '.join(job.looks)}), which the teacher "
        "does not see. Ingest scenes as well, or set data.looks=[] or method.lambda_teacher=0."
    )


def _work(job: Job, teacher: FrozenTeacher) -> shards.Work:
    format, recipe = job.patch_format(teacher.channels), job.recipe
    precision, max_bad_shards = recipe.cluster.precision, recipe.data.max_bad_shards
    return shards.Work(job.data, format, job.sensors, teacher, precision, max_bad_shards)


def _parts(job: Job, sources: list[Source], most: int) -> list[shards.Part]:
    """No more is stored than the run can draw."""
    drawn = job.samples_drawn
    total = min(most, round(drawn * sum(source.share for source in sources)))
    counts = shards.patch_counts(sources, job.sensors, job.recipe.data.patch, total)
    parts = []
    for index, source in enumerate(job.plan.sources):
        if source in sources:
            parts += shards.parts_of(source, counts[sources.index(source)], f"patches-{index}")
        else:
            parts += shards.looks_parts(source, drawn * source.share, f"looks-{index}")
    return parts


def _described(
    job: Job, model: FrozenModel, ref: str, work: shards.Work, parts: list[shards.Part]
) -> Taught:
    """Its key covers all that the stored files depend on. The seed is not among that."""
    reads = [(part.name, shard.sha256, count) for part in parts for shard, count in part.reads]
    shapes = [work.teacher.sides, work.teacher.projection.shape]
    settings = [job.manifest.digest(), asdict(work.format), shapes, reads]
    key = digest_of([FORMAT_VERSION, model_digest(model), json.dumps(settings, sort_keys=True)])
    info = model.info
    name = info.public_weights if not info.data and info.public_weights else redacted(ref)
    return Taught(
        key=key[:20],
        teachers=(*info.teachers, Teacher(name=name, credit=info.credit)),
        data=info.data,
        data_is_known=info.data_is_known,
    )


def _writable(places: list[str], key: str, fingerprints: bytes) -> str:
    """The first folder that takes a file. An archive may be read-only."""
    *preferred, last = (storage.join(place, FOLDER, key) for place in places)
    for root in preferred:
        try:
            storage.write_bytes(storage.join(root, FINGERPRINTS), fingerprints)
            return root
        except SarforgeError as error:
            logger.warning("%s The teacher's maps go to the run's folder.", error)
    storage.write_bytes(storage.join(last, FINGERPRINTS), fingerprints)
    return last


def _runner(job: Job, work: shards.Work, on_gpus: bool) -> shards.Runner:
    if job.recipe.cluster.workers > 0:
        from sarforge_platform.ray.teacher import run_on_ray_data

        return partial(run_on_ray_data, on_gpus=on_gpus)
    work.teacher.to(torch.device("cuda" if on_gpus else "cpu"))
    return shards.run_here
