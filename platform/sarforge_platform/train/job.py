"""A recipe joined to its data: everything that is settled before a worker starts."""

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from sarforge import storage
from sarforge.data.batch import Batch
from sarforge.data.channels import Layout, common_layouts, order_as_in
from sarforge.data.patches import Block, PatchFormat
from sarforge.data.shards.manifest import Manifest, SensorInfo, read_manifest
from sarforge.errors import ConfigError, DataError
from sarforge.methods import build_method, method_class
from sarforge.methods.base import DataSummary, Method
from sarforge.models.checkpoint import TrainingData
from sarforge_platform.recipe import Recipe
from sarforge_platform.stream.batches import assemble, prefetched
from sarforge_platform.stream.mix import looks_of
from sarforge_platform.stream.plan import PLAN_VERSION, Plan
from sarforge_platform.stream.read import ReadTask, read_block, read_tasks
from sarforge_platform.train.initial import with_public_stem
from sarforge_platform.train.taught import Taught, map_shape, online_teacher, teacher_config

Reader = Callable[[Iterator[ReadTask]], Iterator[Block]]


def read_here(tasks: Iterator[ReadTask]) -> Iterator[Block]:
    """The `Reader` that needs no Ray."""
    return (read_block(task) for task in tasks)


@dataclass(frozen=True, eq=False)
class Job:
    """A recipe, its data and its folder."""

    recipe: Recipe
    data: str
    out: str
    manifest: Manifest
    plan_version: int = PLAN_VERSION
    taught: Taught | None = None
    """Set by `teaching.with_teacher`, for a method that has a teacher."""

    @classmethod
    def open(cls, recipe: Recipe, data: storage.Uri, out: storage.Uri) -> "Job":
        recipe = with_public_stem(recipe, out)
        return cls(recipe, storage.absolute(data), storage.absolute(out), read_manifest(data))

    @cached_property
    def plan(self) -> Plan:
        train, data = self.recipe.train, self.recipe.data
        drawn = (train.steps or 0) * train.batch or (train.epochs or 0) * self.manifest.samples
        return Plan(
            self.manifest, data, train.batch, train.seed, self.plan_version, train.accumulate, drawn
        )

    @cached_property
    def steps(self) -> int:
        train = self.recipe.train
        return train.steps or math.ceil((train.epochs or 0) * self.plan.samples / train.batch)

    @property
    def samples_drawn(self) -> int:
        return self.steps * self.recipe.train.batch

    @cached_property
    def looks(self) -> tuple[str, ...]:
        """The sensors whose channels are separate looks at one subject."""
        return looks_of(self.manifest, self.recipe.data)

    @cached_property
    def sensors(self) -> dict[str, SensorInfo]:
        """Those that the run draws from."""
        return {source.sensor: self.manifest.sensors[source.sensor] for source in self.plan.sources}

    @property
    def sensor_shares(self) -> dict[str, float]:
        """Of each batch."""
        sources = self.plan.sources
        return {name: sum(s.share for s in sources if s.sensor == name) for name in self.sensors}

    @cached_property
    def layouts(self) -> tuple[Layout, ...]:
        """The order in which the network gets each set of polarisations."""
        return common_layouts(sensor.layouts for sensor in self.sensors.values())

    @cached_property
    def range_axes(self) -> dict[str, str | None]:
        declared = self.recipe.data.range_axis
        return {name: sensor.range_axis or declared for name, sensor in self.sensors.items()}

    @cached_property
    def summary(self) -> DataSummary:
        sensors = self.sensors
        classes = range(len(self.manifest.classes))
        counts = [dict(enumerate(sensor.class_pixels)) for sensor in sensors.values()]
        axes: Counter[str] = Counter()
        for source in self.plan.sources:
            if axis := self.range_axes[source.sensor]:
                axes[axis] += sensors[source.sensor].statistics.get("samples", 1)
        return DataSummary(
            patch=self.recipe.data.patch,
            channels=max(sensor.channels for sensor in sensors.values()),
            amplitude_sensors=tuple(n for n, s in sensors.items() if s.kind == "amplitude"),
            leaks={name: s.leak for name, s in sensors.items() if s.leak is not None},
            layers=tuple(
                sorted({layer for source in self.plan.sources for layer in source.layers})
            ),
            classes=self.manifest.classes,
            class_pixels=tuple(sum(count.get(c, 0) for count in counts) for c in classes),
            range_axis=max(axes, key=axes.__getitem__, default=None),
            steps=self.steps,
        )

    def training_data(self) -> TrainingData:
        sensors = {
            name: sensor.model_dump(mode="json", include={"kind", "channels", "level", "spacing"})
            | {
                "samples": 0,
                "polarisations": [list(n) for n in self.layouts if order_as_in(sensor.layouts, n)],
                "range_axis": self.range_axes[name],
                "labelled": bool(sensor.class_pixels)
                or sensor.statistics.get("mean_height_m") is not None,
            }
            for name, sensor in self.sensors.items()
        }
        for source in self.plan.sources:
            sensors[source.sensor]["samples"] += source.samples
        return TrainingData(
            digest=self.manifest.digest(), samples=self.plan.samples, sensors=sensors
        )

    def build_method(self, with_teacher: bool = True) -> Method:
        """With the same first weights in every process, and with its teacher if that is online."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.recipe.train.seed)
            method = build_method(self.recipe.method, self.summary)
        if with_teacher and (teacher := teacher_config(self.recipe)) and teacher.online:
            method.teacher = online_teacher(self.recipe, teacher, self.taught)
        channels = method.frozen().config.channels
        if 1 < channels < self.summary.channels and not method.joins_channels:
            raise DataError(
                f"{storage.redact(self.data)}: has {self.summary.channels} channels, and "
                f"the network takes {channels}. Raise the network's `channels`, or set it to 1."
            )
        return method

    def check_batch(self) -> None:
        train = self.recipe.train
        workers = self.recipe.cluster.worker_counts[-1]
        if train.batch % train.accumulate:
            raise ConfigError(
                f"train.batch={train.batch} does not divide into train.accumulate="
                f"{train.accumulate} passes. Choose a multiple of {train.accumulate}."
            )
        if train.batch < workers * train.accumulate:
            raise ConfigError(
                f"train.batch={train.batch} leaves some of {workers} workers without a sample. "
                f"Raise it to at least {workers * train.accumulate}, or lower cluster.workers."
            )

    def patch_format(self, channels: int, paired: bool = False) -> PatchFormat:
        """How samples are cut for a network of `channels`."""
        config, method = self.recipe.data, method_class(self.recipe.method.name)
        usual_crop = "chips" if method.centres_chips else "random"
        format = PatchFormat(
            patch=config.patch,
            crop=usual_crop if config.crop == "auto" else config.crop,
            channels=2 if paired else channels,
            is_complex=len(self.summary.amplitude_sensors) < len(self.sensors),
            layers=self.summary.layers,
            levels={name: sensor.level for name, sensor in self.sensors.items()},
            paired=paired,
            layouts=self.layouts,
            range_axes=self.range_axes,
            fill_nodata=config.fill_nodata,
        )
        if not method.joins_channels:
            return format
        return replace(
            format,
            is_complex=False,
            layers=(),
            joined=True,
            looks=self.looks,
            halved_share=config.halved_share,
            teacher_shape=map_shape(self.recipe) if "teacher" in self.summary.layers else (),
        )

    def _streamed(self) -> "Job":
        """This job, or the same run on the patches whose teacher's maps are stored."""
        teacher = teacher_config(self.recipe)
        if self.taught is None or teacher is None or teacher.online:
            return self
        mix = {"weights": self.sensor_shares, "labelled_share": None}
        data = self.recipe.data.model_copy(update=mix)
        train = self.recipe.train.model_copy(update={"steps": self.steps})
        recipe = self.recipe.model_copy(update={"data": data, "train": train})
        uri = self.taught.uri
        return Job(recipe, uri, self.out, read_manifest(uri), self.plan_version)

    def batches(
        self,
        channels: int,
        start: int = 0,
        rank: int = 0,
        workers: int = 1,
        read: Reader = read_here,
        paired: bool = False,
        packed: bool = False,
    ) -> Generator[tuple[Batch, set[str]], None, None]:
        """One worker's batches from step `start` on, as `stream.batches.assemble` gives them."""
        job, steps = self._streamed(), range(start, self.steps)
        plan, format = job.plan, job.patch_format(channels, paired)
        visits = plan.visits(steps, rank, workers)
        tasks = read_tasks(job.data, plan, visits, format, self.recipe.data.max_bad_shards)
        # A window's first step needs all of its shards, so the next one is read meanwhile.
        blocks = prefetched(read(tasks), depth=plan.shards_held(workers))
        return prefetched(assemble(blocks, steps, plan.slots(rank, workers), packed), depth=2)
