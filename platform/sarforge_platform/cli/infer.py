"""`sarforge despeckle`, `predict` and `embed`."""

import logging
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sarforge import storage
from sarforge.errors import ConfigError
from sarforge_platform.cli.output import JsonFlag, LevelOption, ModelOption, emit
from sarforge_platform.cli.read_flags import with_read_flags
from sarforge_platform.cpu import keep_freed_memory

if TYPE_CHECKING:
    from sarforge.io import ReadOptions
    from sarforge_platform.predict.job import InferOptions
    from sarforge_platform.predict.scenes import InferenceSummary

_FAILURES_NAMED, _LEVELS_NAMED = 10, 5
logger = logging.getLogger(__name__)

Sources = Annotated[list[str], typer.Argument(metavar="SRC...", help="Scenes, or folders of them.")]
Out = Annotated[str, typer.Option("--out", metavar="URI", help="A folder or an s3:// URI.")]
Tile = Annotated[
    int | None, typer.Option(help="Pixels from one tile to the next. [default: by the model]")
]
Overlap = Annotated[int | None, typer.Option(help="Pixels over which tiles are blended.")]
Local = Annotated[bool, typer.Option("--local", help="Work in this process, without Ray.")]
Gpu = Annotated[bool, typer.Option("--gpu", help="Compute on GPUs.")]
WorkersPerGpu = Annotated[int, typer.Option(help="The most Ray workers that share a GPU.")]


def _options(**values: Any) -> "InferOptions":
    from sarforge.core.settings import validate
    from sarforge_platform.predict.job import InferOptions

    return validate(InferOptions, values, "")


def _unfamiliar(outcome: "InferenceSummary") -> str:
    """The line that gives the share of unfamiliar ground. Scenes with much of it get a warning."""
    from sarforge.nets.heads.unfamiliar import USUAL_SHARE

    if outcome.unfamiliar_share is None:
        return ""
    doubtful = [each for each in outcome.unfamiliar if each.share > 4 * USUAL_SHARE]
    for each in sorted(doubtful, key=lambda each: -each.share)[:_FAILURES_NAMED]:
        logger.warning(
            "%s marks %.0f%% of its scene as unlike any labelled pixel. Do not trust the map "
            "there: label some of that ground, and adapt again.",
            each.file,
            100 * each.share,
        )
    return (
        f"\nUnfamiliar ground, unlike any labelled pixel: {outcome.unfamiliar_share:.1%} "
        f"(about {USUAL_SHARE:.0%} is usual)"
    )


def _report(outcome: "InferenceSummary", out: str, as_json: bool) -> None:
    for failure in outcome.failed[:_FAILURES_NAMED]:
        logger.warning("%s", failure.reason)
    files = [storage.redact(uri) for uri in outcome.files]
    written = files[0] if len(files) == 1 else f"{len(files):,} files under {storage.redact(out)}"
    failed = f" Failed: {len(outcome.failed):,}, which --json lists." if outcome.failed else ""
    text = f"Wrote {written}. Scenes done: {outcome.scenes:,}.{failed}"
    if len(outcome.levels) <= _LEVELS_NAMED:
        text += "".join(f"\nLevel: {use.level:.6g} ({use.source})" for use in outcome.levels)
    text += _unfamiliar(outcome) + ("" if outcome.boxes is None else f"\nBoxes: {outcome.boxes:,}")
    more = {"files": files, "unfamiliar_share": outcome.unfamiliar_share}
    emit({"out": storage.redact(out), **outcome.model_dump(), **more}, text, as_json)


@with_read_flags
def despeckle(
    sources: Annotated[
        list[str], typer.Argument(metavar="SRC...", help="SLC scenes, folders, or one shard set.")
    ],
    model: ModelOption,
    out: Out,
    tile: Tile = None,
    overlap: Overlap = None,
    level: LevelOption = None,
    local: Local = False,
    gpu: Gpu = False,
    *,
    read: "ReadOptions",
    as_json: JsonFlag = False,
    workers_per_gpu: WorkersPerGpu = 4,
) -> None:
    """Write the reflectivity of SLC scenes as GeoTIFF, or add it to a shard set as a layer."""
    from sarforge_platform.predict import layer, maps

    keep_freed_memory(of_any_size=True)
    common = {"level": level, "local": local, "gpu": gpu, "workers_per_gpu": workers_per_gpu}
    options = _options(tile=tile, overlap=overlap, read=read, **common)
    if not any(map(layer.is_shard_set, sources)):
        _report(maps.despeckle(model, sources, out, options), out, as_json)
        return
    if len(sources) > 1 or options != _options(**common):
        raise ConfigError(
            "A shard set is despeckled alone and sample by sample. "
            "Leave out other sources, and the options for tiling and reading scenes."
        )
    summary = layer.add_despeckled_layer(model, sources[0], out, options)
    lines = [f"{summary.out}: {summary.despeckled:,} samples have a despeckled layer."]
    if summary.passed_through:
        lines.append(f"{summary.passed_through:,} amplitude-only samples are unchanged.")
    if summary.superseded:
        lines.append(
            f"{len(summary.superseded):,} earlier shard files, which --json lists, "
            "can be deleted once no run reads them."
        )
    emit(asdict(summary), "\n".join(lines), as_json)


@with_read_flags
def predict(
    sources: Sources,
    model: ModelOption,
    out: Out,
    refine: Annotated[
        str | None, typer.Option(metavar="quadtree", help="Map classes with a fitted refiner.")
    ] = None,
    refiner: Annotated[
        str | None,
        typer.Option(
            metavar="URI", help="The --out of `eval segment --refine`. [default: RUN/eval]"
        ),
    ] = None,
    tile: Tile = None,
    overlap: Overlap = None,
    level: LevelOption = None,
    local: Local = False,
    gpu: Gpu = False,
    *,
    read: "ReadOptions",
    as_json: JsonFlag = False,
    workers_per_gpu: WorkersPerGpu = 4,
    mask: Annotated[
        str | None, typer.Option(metavar="URI", help="For a detector: where to look for objects.")
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="For a detector: the least score of a box, from 0 to 1.")
    ] = None,
) -> None:
    """Write a model's maps as GeoTIFF, its boxes as GeoJSON, or chips' classes as CSV."""
    from sarforge_platform.predict import maps

    keep_freed_memory(of_any_size=True)
    options = _options(
        tile=tile,
        overlap=overlap,
        level=level,
        local=local,
        gpu=gpu,
        read=read,
        workers_per_gpu=workers_per_gpu,
        mask=mask,
        threshold=threshold,
    )
    if refine not in (None, "quadtree"):
        raise ConfigError(f"--refine: there is no '{refine}'. Choose quadtree.")
    if refine or refiner:
        from sarforge_platform.predict.refine import predict_refined

        _report(predict_refined(model, sources, out, refiner, options), out, as_json)
    else:
        _report(maps.predict(model, sources, out, options), out, as_json)


@with_read_flags
def embed(
    sources: Sources,
    model: ModelOption,
    out: Annotated[str, typer.Option("--out", metavar="URI", help="A .parquet file, or a folder.")],
    tile: Annotated[
        int | None,
        typer.Option(help="Side of a tile. [default: chips whole, scenes by the model's patch]"),
    ] = None,
    level: LevelOption = None,
    local: Local = False,
    gpu: Gpu = False,
    *,
    read: "ReadOptions",
    as_json: JsonFlag = False,
    workers_per_gpu: WorkersPerGpu = 4,
    join: Annotated[
        str,
        typer.Option(
            metavar="mean|concat",
            help="Average the vectors of a one-channel model's polarisations or dates, "
            "or put them side by side.",
        ),
    ] = "mean",
) -> None:
    """Write a vector for each chip, or for each tile of a scene, as Parquet."""
    from sarforge_platform.predict import embed as embedding

    keep_freed_memory(of_any_size=True)
    options = _options(
        tile=tile,
        level=level,
        local=local,
        gpu=gpu,
        read=read,
        workers_per_gpu=workers_per_gpu,
        join=join,
    )
    _report(embedding.embed(model, sources, out, options), out, as_json)
