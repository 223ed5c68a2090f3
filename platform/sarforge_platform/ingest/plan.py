"""Dividing scenes into jobs of about one shard each. The plan never depends on the workers."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Sequence

from pydantic import BaseModel

from sarforge.io.image import Window
from sarforge.moved import renamed
from sarforge_platform.ingest.classes import Classes
from sarforge_platform.ingest.options import IngestOptions
from sarforge_platform.ingest.survey import SceneInfo

_LAYER_BYTES = {"mask": 1, "height": 4}
_HEADER_BYTES = 2048
_AFFECT_CONTENT = {"tile", "overlap", "min_valid", "height_nodata", "condition", "read"}


class ShardJob(BaseModel, frozen=True):
    """Several whole scenes, or one area of a large scene. They share a sensor and their layers."""

    scenes: tuple[SceneInfo, ...]
    area: Window | None = None

    def digest(self, options: IngestOptions, classes: Classes | None) -> str:
        """Equal for jobs that write equal shards."""
        content = [
            [(s.key, s.label_key, s.layers, s.name, s.sensor, s.class_name) for s in self.scenes],
            [(s.polarisations, s.range_axis) for s in self.scenes],
            self.area,
            options.model_dump(mode="json", include=_AFFECT_CONTENT),
            repr(classes) if "mask" in self.scenes[0].layers else None,
            *(scene.key for scene in self.scenes if scene.is_tinted),
        ]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:24]


def _tile_bytes(scene: SceneInfo, options: IngestOptions) -> int:
    pixel = scene.shape[0] * (4 if scene.kind == "complex" else 2)
    pixel += sum(_LAYER_BYTES[layer] for layer in scene.layers)
    return pixel * math.prod(scene.grid(options).shape) + _HEADER_BYTES


def _pack(sized: Sequence[tuple[SceneInfo, int]], target: float) -> list[ShardJob]:
    total = sum(size for _, size in sized)
    count, packs, before = math.ceil(total / target), defaultdict(list), 0
    for scene, size in sized:
        packs[(before + size // 2) * count // total].append(scene)
        before += size
    return [ShardJob(scenes=tuple(pack)) for pack in packs.values()]


def plan_jobs(scenes: Sequence[SceneInfo], options: IngestOptions) -> list[ShardJob]:
    """Small scenes are packed in the order of their keys, which mixes classes and folders."""
    target = options.shard_mb * 2**20
    jobs, small = [], defaultdict(list)
    for scene in sorted(scenes, key=lambda scene: (scene.sensor, scene.key)):
        grid, tile_bytes = scene.grid(options), _tile_bytes(scene, options)
        if len(grid) * tile_bytes <= target:
            small[scene.sensor, scene.layers].append((scene, len(grid) * tile_bytes))
        else:
            parts = grid.split(max(1, int(target // tile_bytes)))
            jobs += [ShardJob(scenes=(scene,), area=part.area) for part in parts]
    return jobs + [job for sized in small.values() for job in _pack(sized, target)]


__getattr__ = renamed(__name__)
