"""Import paths of earlier releases, and where their code is now.

`install` makes each old module an alias of its new one. A package's entry also covers the modules
inside it. A module that has lost a name to another gets it back from `NAMES`.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MODULES = {
    "sarforge.batch": "sarforge.data.batch",
    "sarforge.card": "sarforge.models.card",
    "sarforge.checkpoint": "sarforge.models.checkpoint",
    "sarforge.distributed": "sarforge.core.distributed",
    "sarforge.draws": "sarforge.core.rng",
    "sarforge.export": "sarforge.models.export",
    "sarforge.fingerprint": "sarforge.data.fingerprint",
    "sarforge.image": "sarforge.io.image",
    "sarforge.import_merlin": "sarforge.models.import_merlin",
    "sarforge.inference.embeddings": "sarforge.outputs.embeddings",
    "sarforge.inference.geotiff": "sarforge.outputs.geotiff",
    "sarforge.inference.predictors": "sarforge.inference.maps",
    "sarforge.inference.scenes": "sarforge.inference.maps",
    "sarforge.inference.staging": "sarforge.outputs.staging",
    "sarforge.inference.tiles": "sarforge.data.tiling",
    "sarforge.io.archive": "sarforge.io.containers.archive",
    "sarforge.io.arrays": "sarforge.io.containers.arrays",
    "sarforge.io.bands": "sarforge.io.containers.bands",
    "sarforge.io.channels": "sarforge.io.pixels.channels",
    "sarforge.io.evidence": "sarforge.io.pixels.evidence",
    "sarforge.io.gdal": "sarforge.io.containers.gdal",
    "sarforge.io.hdf5_file": "sarforge.io.containers.hdf5_file",
    "sarforge.io.interpret": "sarforge.io.pixels.interpret",
    "sarforge.io.markup": "sarforge.io.containers.markup",
    "sarforge.io.pixels.values": "sarforge.io.values",
    "sarforge.io.readers.capella": "sarforge.io.missions.capella",
    "sarforge.io.readers.cosmo": "sarforge.io.missions.cosmo",
    "sarforge.io.readers.iceye": "sarforge.io.missions.iceye",
    "sarforge.io.readers.nisar": "sarforge.io.missions.nisar",
    "sarforge.io.readers.packed": "sarforge.io.packed",
    "sarforge.io.readers.radarsat2": "sarforge.io.missions.radarsat",
    "sarforge.io.readers.sentinel1": "sarforge.io.missions.sentinel1",
    "sarforge.io.readers.terrasarx": "sarforge.io.missions.terrasarx",
    "sarforge.io.readers.zipped": "sarforge.io.packed",
    "sarforge.io.source": "sarforge.io.containers.source",
    "sarforge.io.strided": "sarforge.io.containers.strided",
    "sarforge.io.tops": "sarforge.io.missions.tops",
    "sarforge.io.variables": "sarforge.io.pixels.variables",
    "sarforge.labels": "sarforge.io.labels",
    "sarforge.methods.neighbours": "sarforge.methods.safe.neighbours",
    "sarforge.methods.safe_views": "sarforge.transforms.views",
    "sarforge.model": "sarforge.models.frozen",
    "sarforge.nets.batch_norm": "sarforge.nets.layers.batch_norm",
    "sarforge.nets.convnet": "sarforge.nets.backbones.convnet",
    "sarforge.nets.dilated": "sarforge.nets.dense.dilated",
    "sarforge.nets.encoder": "sarforge.nets.backbones.encoder",
    "sarforge.nets.im2height": "sarforge.nets.dense.im2height",
    "sarforge.nets.lanet": "sarforge.nets.dense.lanet",
    "sarforge.nets.layout": "sarforge.nets.embedding.layout",
    "sarforge.nets.mlp": "sarforge.nets.layers.mlp",
    "sarforge.nets.multitask": "sarforge.nets.dense.multitask",
    "sarforge.nets.neck": "sarforge.nets.embedding.neck",
    "sarforge.nets.segmenter": "sarforge.nets.dense.segmenter",
    "sarforge.nets.timm_model": "sarforge.nets.backbones.timm_model",
    "sarforge.nets.unet": "sarforge.nets.backbones.unet",
    "sarforge.nets.upsampling": "sarforge.nets.layers.upsampling",
    "sarforge.nets.vit": "sarforge.nets.backbones.vit",
    "sarforge.nets.vit_block": "sarforge.nets.layers.vit_block",
    "sarforge.nets.vit_cpu": "sarforge.retired",
    "sarforge.nets.winograd": "sarforge.retired",
    "sarforge.nets.whitening": "sarforge.nets.embedding.whitening",
    "sarforge.progress": "sarforge.core.progress",
    "sarforge.records": "sarforge.core.records",
    "sarforge.references": "sarforge.models.registry.references",
    "sarforge.registry": "sarforge.models.registry",
    "sarforge.registry.publish": "sarforge.models.publish",
    "sarforge.settings": "sarforge.core.settings",
    "sarforge.signal.windows": "sarforge.transforms.windows",
    "sarforge.storage_errors": "sarforge.storage.failures",
    "sarforge.text": "sarforge.core.text",
    "sarforge.uris": "sarforge.storage.uris",
    "sarforge_eval.data": "sarforge_eval.datasets",
    "sarforge_eval.data.scene_files": "sarforge_eval.datasets.scenes",
    "sarforge_eval.dense": "sarforge_eval.probes.dense",
    "sarforge_eval.fitting": "sarforge_eval.probes.fitting",
    "sarforge_eval.probes.chip_features": "sarforge_eval.probes.chips.features",
    "sarforge_eval.probes.draws": "sarforge_eval.probes.chips.draws",
    "sarforge_eval.probes.few_shot": "sarforge_eval.probes.chips.few_shot",
    "sarforge_eval.probes.finetune": "sarforge_eval.probes.chips.finetune",
    "sarforge_eval.probes.height": "sarforge_eval.probes.dense.height",
    "sarforge_eval.probes.knn": "sarforge_eval.probes.chips.knn",
    "sarforge_eval.probes.linear": "sarforge_eval.probes.chips.linear",
    "sarforge_eval.probes.segment": "sarforge_eval.probes.dense.segment",
    "sarforge_eval.probes.supervised": "sarforge_eval.probes.chips.supervised",
    "sarforge_eval.quadtree": "sarforge.quadtree",
    "sarforge_eval.quadtree.cells": "sarforge_eval.probes.dense.cells",
    "sarforge_eval.quadtree.fit": "sarforge_eval.probes.quadtree.fit",
    "sarforge_eval.quadtree.probe": "sarforge_eval.probes.quadtree.probe",
    "sarforge_platform.card_results": "sarforge_platform.cli.card_results",
    "sarforge_platform.cluster": "sarforge_platform.ray.cluster",
    "sarforge_platform.evaluate": "sarforge_platform.ray.evaluate",
    "sarforge_platform.infer": "sarforge_platform.predict",
    "sarforge_platform.ingest.addition": "sarforge_platform.ingest.commit",
    "sarforge_platform.ingest.folders": "sarforge_platform.ingest.sensors",
    "sarforge_platform.ingest.grid": "sarforge.data.tiling",
    "sarforge_platform.ingest.layouts": "sarforge_platform.ingest.sources",
    "sarforge_platform.ingest.ledger": "sarforge_platform.ingest.commit",
    "sarforge_platform.ingest.parallel": "sarforge_platform.ray.map",
    "sarforge_platform.ingest.skips": "sarforge.io.products",
    "sarforge_platform.ingest.stages": "sarforge_platform.ingest.jobs",
    "sarforge_platform.ingest.summary": "sarforge_platform.ingest.run",
    "sarforge_platform.ingest.tally": "sarforge_platform.ingest.statistics",
    "sarforge_platform.ingest.work": "sarforge_platform.ingest.jobs",
    "sarforge_platform.inspection": "sarforge_platform.cli.inspection",
    "sarforge_platform.shards": "sarforge.data.shards",
    "sarforge_platform.stream.ray_blocks": "sarforge_platform.ray.stream",
    "sarforge_platform.train.allocator": "sarforge_platform.cpu",
    "sarforge_platform.train.on_ray": "sarforge_platform.train.ray.driver",
    "sarforge_platform.train.placement": "sarforge_platform.train.ray.placement",
    "sarforge_platform.train.ray_storage": "sarforge_platform.train.ray.storage",
    "sarforge_platform.train.ray_supervisor": "sarforge_platform.train.ray.mailbox",
    "sarforge_platform.train.ray_trainer": "sarforge_platform.train.ray.trainer",
    "sarforge_platform.train.ray_worker": "sarforge_platform.train.ray.worker",
    "sarforge_platform.train.snapshots": "sarforge_platform.train.checkpoints",
}


def _went(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}:{name}": f"{new}:{name}" for name in names.split()}


NAMES = {
    "sarforge_platform.ingest.plan:Job": "sarforge_platform.ingest.plan:ShardJob",
    "sarforge_platform.ingest.survey:Batch": "sarforge_platform.ingest.survey:ProductBatch",
    "sarforge_platform.infer.job:Job": "sarforge_platform.predict.job:InferenceJob",
    "sarforge_platform.infer.scenes:Outcome": "sarforge_platform.predict.scenes:InferenceSummary",
    "sarforge_eval.suite:Job": "sarforge_eval.suite:ProbeJob",
    "sarforge_eval.data.source:split_folders": "sarforge.io.folders:split_folders",
    "sarforge_eval.data.source:centre_window": "sarforge.data.tiling:centre_window",
    "sarforge.inference.scenes:assembled": "sarforge.data.tiling:assembled",
    "sarforge.inference.scenes:scene_of": "sarforge.data.preprocess:scene_of",
    "sarforge_platform.train.loop:Host": "sarforge_platform.train.loop:WorkerContext",
    "sarforge.draws:Draws": "sarforge.core.rng:SampleRng",
    "sarforge_eval.data.source:check_channels": "sarforge.retired:check_same_channels",
    "sarforge_platform.cli.infer:Level": "sarforge_platform.cli.output:LevelOption",
    "sarforge_platform.infer.refine:MAX_GAIN_DB": "sarforge.data.levels:MAX_GROUND_DB",
    **_went("sarforge.export.graph", "sarforge.models.input_layer", "centred"),
    **_went("sarforge.inference.predictors", "sarforge.inference.features", "network_input"),
    **_went("sarforge.inference.predictors", "sarforge.retired", "reads_phase check_channels"),
    **_went("sarforge.inference.scenes", "sarforge.retired", "scene_level mirrored_into"),
    **_went("sarforge.io.evidence", "sarforge.io.values", "is_fill"),
    **_went("sarforge.io.evidence", "sarforge.retired", "kind_from_names kind_from_values sample"),
    **_went("sarforge.io.formats", "sarforge.retired", "folder_format"),
    **_went("sarforge.io.geocoding", "sarforge.io.containers.world_file", "world_file"),
    **_went("sarforge.io.readers.sicd", "sarforge.io.readers.nitf", "open_scenes"),
    **_went("sarforge.methods.safe", "sarforge.methods.safe.method", "Share"),
    **_went("sarforge_eval.data.source", "sarforge.io.folders", "SPLIT_NAMES subfolders"),
    **_went("sarforge_eval.quadtree.observations", "sarforge.retired", "prepared"),
    **_went(
        "sarforge_eval.probes.controls",
        "sarforge_eval.probes.imagenet_maps",
        "ImageNetMaps IMAGENET_SIDE",
    ),
    **_went(
        "sarforge_platform.infer.products", "sarforge_platform.retired", "Product find_products"
    ),
    **_went("sarforge_platform.infer.scenes", "sarforge_platform.retired", "Task"),
    **_went("sarforge_platform.ingest.tiles", "sarforge.io.nodata", "BORDER_RUN MAX_AMPLITUDE"),
    **_went("sarforge_platform.stream.batches", "sarforge_platform.retired", "widen"),
}
"""Names that were changed, or that went elsewhere than the rest of their module."""


def current_name(module: str) -> str:
    """The present name of a module, which is its own unless it has moved."""
    old = module
    while old and old not in MODULES:
        old = old.rpartition(".")[0]
    return MODULES[old] + module.removeprefix(old) if old else module


def renamed(module: str) -> Callable[[str], Any]:
    """A module-level `__getattr__` that finds the names which `module` once had."""

    def find(name: str) -> Any:
        for old, new in NAMES.items():
            old_module, _, old_name = old.partition(":")
            if old_name == name and current_name(old_module) == module:
                return resolve_name(new)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


_WITH_OLD_NAMES = {current_name(name.partition(":")[0]) for name in NAMES}


class _RenamingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module).setdefault("__getattr__", renamed(module.__name__))


class _AliasFinder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in _WITH_OLD_NAMES:
            spec = PathFinder.find_spec(fullname, path)
            if spec and isinstance(spec.loader, SourceFileLoader):
                spec.loader = _RenamingLoader(fullname, spec.loader.path)
            return spec
        if not fullname.startswith("sarforge") or (new := current_name(fullname)) == fullname:
            return None
        return ModuleSpec(fullname, self) if find_spec(new) else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever `sys.modules` holds once the loader is done.
        sys.modules[module.__name__] = import_module(current_name(module.__name__))


def install() -> None:
    """Make the old import paths work. A second call does nothing."""
    # It goes first, or a module of a moved package would be run again under its old name.
    if not any(isinstance(finder, _AliasFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AliasFinder())
