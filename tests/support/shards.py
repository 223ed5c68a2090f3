"""Shard sets made straight from samples, for tests of what comes after ingest."""

from collections import defaultdict

import numpy as np

from sarforge.data.shards.manifest import Manifest, SensorInfo, write_manifest
from sarforge.data.shards.sample import UNLABELLED, Sample
from sarforge.data.shards.tar import write_shard
from sarforge.signal.level import pooled_level


def speckled_samples(count, sensor="x", side=32, gain=1.0, channels=1, is_complex=True, seed=0):
    """Speckle with one bright square each, at a random place."""
    rng = np.random.default_rng(seed)
    samples = []
    for index in range(count):
        pixels = (
            rng.normal(size=(channels, side, side, 2)).astype(np.float32).view(np.complex64)[..., 0]
        )
        row, col = rng.integers(side - 8, size=2)
        pixels[:, row : row + 8, col : col + 8] *= 6
        pixels = (pixels if is_complex else np.abs(pixels)) * np.float32(gain)
        samples.append(Sample(f"{sensor}-{index}", sensor, "scene", 0, index, pixels))
    return samples


def write_shard_set(root, samples, per_shard=8, classes=()):
    groups = defaultdict(list)
    for sample in samples:
        groups[sample.sensor, sample.layers].append(sample)
    shards = []
    for group in groups.values():
        for start in range(0, len(group), per_shard):
            shards.append(
                write_shard(root, f"{len(shards):05}.tar", group[start : start + per_shard])
            )
    sensors = {}
    for name in dict.fromkeys(sample.sensor for sample in samples):
        own = [sample for sample in samples if sample.sensor == name]
        labels = [s.mask[s.mask != UNLABELLED] for s in own if s.mask is not None]
        sensors[name] = SensorInfo(
            kind="complex" if np.iscomplexobj(own[0].pixels) else "amplitude",
            channels=max(len(sample.pixels) for sample in own),
            level=pooled_level(sample.pixels for sample in own),
            class_pixels=np.bincount(np.concatenate(labels)).tolist() if labels else (),
        )
    count = max(len(sensor.class_pixels) for sensor in sensors.values())
    manifest = Manifest(
        sensors=sensors, shards=shards, classes=classes or [str(i) for i in range(count)]
    )
    write_manifest(root, manifest)
    return manifest
