"""Storing a MERLIN model's output as the despeckled layer of a shard set, for SAFE's teacher."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from sarforge import storage
from sarforge.data.levels import LevelRequest
from sarforge.data.preprocess import measure
from sarforge.data.shards.manifest import (
    MANIFEST,
    Manifest,
    ShardInfo,
    read_manifest,
    write_manifest,
)
from sarforge.data.shards.tar import read_shard, write_shard
from sarforge.errors import ClusterError, DataError
from sarforge.inference.features import network_input
from sarforge.inference.maps import check_despeckles, default_tiling
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel
from sarforge_platform.ingest.commit import INGESTS
from sarforge_platform.predict.job import InferenceJob, InferOptions
from sarforge_platform.predict.scenes import check_arrived

_BATCH_PIXELS = {False: 2**16, True: 2**21}  # by whether there is a GPU


@dataclass(frozen=True)
class LayerSummary:
    """What `despeckle` did to a shard set."""

    out: str
    despeckled: int
    """Samples that have this model's layer."""
    passed_through: int
    """Amplitude-only samples, which have none."""
    superseded: tuple[str, ...]
    """Shard files in `out` that its manifest no longer lists. A run may still be reading them."""


def is_shard_set(uri: storage.Uri) -> bool:
    """Whether `uri` is a folder with a manifest."""
    return storage.is_folder(uri) and storage.exists(storage.join(uri, MANIFEST))


def _new_path(job: InferenceJob, manifest: Manifest, shard: ShardInfo) -> str:
    if manifest.sensors[shard.sensor].kind != "complex":
        return shard.path
    return (
        re.sub(r"(-despeckled-\w+)?(\.tar)?$", "", shard.path)
        + f"-despeckled-{job.digest[:12]}.tar"
    )


def _despeckle(model: FrozenModel, images: list[SarImage], level: LevelRequest) -> list[np.ndarray]:
    """`model.despeckle` of images of one shape, in one pass if they share a level and are small."""
    rows, cols = images[0].data.shape[1:]
    given = model.preprocessor.levels.given(level)
    if given is None or len(default_tiling(["reflectivity"]).windows((rows, cols))) > 1:
        return [model.despeckle(image, level) for image in images]
    measured = [measure(image) for image in images]
    inputs = [network_input(model.network, each.levelled(given.value)) for each in measured]
    with torch.inference_mode():
        maps = model.network.predict(torch.cat(inputs))["reflectivity"][..., :rows, :cols]
    stacks = maps.reshape(len(images), -1, rows, cols).cpu().numpy() * np.float32(given.value**2)
    return [np.where(m.valid, stack, np.nan) for m, stack in zip(measured, stacks, strict=True)]


def _rewrite(job: InferenceJob, source: str, manifest: Manifest, shard: ShardInfo) -> ShardInfo:
    samples, path = read_shard(source, shard), _new_path(job, manifest, shard)
    if path == shard.path:
        content = storage.read_bytes(storage.join(source, path))
        storage.write_bytes(storage.join(job.out, path), content)
        return shard
    model, level = job.model(), job.options.level
    level = manifest.sensors[shard.sensor].level if level in (None, "auto", "pooled") else level
    alike = defaultdict(list)
    for index, sample in enumerate(samples):
        alike[sample.pixels.shape].append(index)
    for shape, indices in alike.items():
        count = max(1, _BATCH_PIXELS[job.options.gpu] // math.prod(shape))
        for batch in (indices[start : start + count] for start in range(0, len(indices), count)):
            images = [SarImage(samples[i].pixels, "complex", valid=samples[i].valid) for i in batch]
            for index, result in zip(batch, _despeckle(model, images, level), strict=True):
                samples[index] = replace(samples[index], despeckled=np.sqrt(np.nan_to_num(result)))
    return write_shard(job.out, path, samples)


def _check_target(job: InferenceJob, manifest: Manifest) -> None:
    """Another set may be written over only by the same command again."""
    if is_shard_set(job.out):
        paths = {_new_path(job, manifest, shard) for shard in manifest.shards}
        if not {shard.path for shard in read_manifest(job.out).shards} <= paths:
            raise DataError(
                f"{storage.redact(job.out)}: already holds another shard set. "
                "Choose a new --out, or the source itself to add the layer in place."
            )


def _copy_records(source: str, out: str, manifest: Manifest) -> None:
    paths = [f"{INGESTS}/{name}" for name in storage.list_names(storage.join(source, INGESTS))]
    paths += [path for sensor in manifest.sensors.values() for path in sensor.fingerprints]
    for path in paths:
        storage.write_bytes(storage.join(out, path), storage.read_bytes(storage.join(source, path)))


def _same_place(first: str, second: str) -> bool:
    if storage.is_remote(first) or storage.is_remote(second):
        return first == second
    return storage.local_path(first).resolve() == storage.local_path(second).resolve()


def add_despeckled_layer(
    ref: storage.Uri, shard_set: storage.Uri, out: storage.Uri, options: InferOptions | None = None
) -> LayerSummary:
    """`out` may be `shard_set` itself. New shards get new names and the manifest is written last,
    so the set is usable throughout, and stays as it was if this fails.
    """
    job, source = InferenceJob.open(ref, out, options), storage.absolute(shard_set)
    check_despeckles(job.model(to_compute=False).network)
    manifest, in_place = read_manifest(source), _same_place(source, job.out)
    complex_shards = [s for s in manifest.shards if manifest.sensors[s.sensor].kind == "complex"]
    if not complex_shards:
        raise DataError(
            f"{storage.redact(source)}: every sensor is amplitude-only, and MERLIN needs the real "
            "and the imaginary part. SAFE's teacher uses a classical filter on such data."
        )
    if not in_place:
        _check_target(job, manifest)
    todo = [s for s in manifest.shards if not in_place or _new_path(job, manifest, s) != s.path]
    work = partial(_rewrite, job, source, manifest.model_copy(update={"shards": ()}))
    rewritten = {}
    for shard, new in zip(todo, job.run("Shards", work, todo, ShardInfo), strict=True):
        if new is None:
            raise ClusterError(
                f"{shard.path}: its worker kept dying, perhaps for lack of memory. "
                "The manifest is unchanged. Try again with --local."
            )
        rewritten[shard.path] = new
    written = (storage.join(job.out, shard.path) for shard in rewritten.values())
    list(storage.concurrently(check_arrived, written))
    if in_place:
        manifest = read_manifest(source)  # an ingest may have added shards meanwhile
    else:
        _copy_records(source, job.out, manifest)
    shards = tuple(rewritten.get(shard.path, shard) for shard in manifest.shards)
    write_manifest(job.out, manifest.model_copy(update={"shards": shards}))
    despeckled = sum(shard.samples for shard in complex_shards)
    superseded = tuple(rewritten) if in_place else ()
    return LayerSummary(storage.redact(out), despeckled, manifest.samples - despeckled, superseded)
