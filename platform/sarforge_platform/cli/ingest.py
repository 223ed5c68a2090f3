"""`sarforge ingest`."""

from collections import defaultdict
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from sarforge_platform.cli.output import AttributeOption, BackgroundOption, JsonFlag, emit, table
from sarforge_platform.cli.read_flags import with_read_flags

if TYPE_CHECKING:
    from sarforge.io import ReadOptions
    from sarforge_platform.ingest import IngestSummary

_NAMED = {"failed": 20, "unsuitable": 10, "duplicate": 3, "ignored": 2}
"""How many files the text names, for each kind of skip; for ignored files, for each reason."""


@with_read_flags
def ingest(
    sources: Annotated[
        list[str], typer.Argument(metavar="SRC...", help="Scenes, or folders that hold them.")
    ],
    out: Annotated[str, Option(metavar="URI", help="The shard set to make or add to.")],
    sensor: Annotated[
        str | None,
        Option(metavar="NAME", help="One name for all scenes. Default: from metadata or folders."),
    ] = None,
    tile: Annotated[int, Option(help="Side of a sample in pixels.")] = 128,
    overlap: Annotated[int, Option(help="Pixels that neighbouring tiles share.")] = 0,
    min_valid: Annotated[float, Option(help="Least share of valid pixels in a tile.")] = 0.5,
    masks: Annotated[
        str | None, Option(metavar="URI", help="Class masks named after the scenes, or shapes.")
    ] = None,
    heights: Annotated[
        str | None, Option(metavar="URI", help="Likewise, heights in metres.")
    ] = None,
    classes: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Class names in the order of their values, or 0=land,255=water."
        ),
    ] = None,
    mask_nodata: Annotated[
        str | None, Option(metavar="VALUES", help="Mask values that mean unlabelled.")
    ] = None,
    height_nodata: Annotated[
        float | None, Option(metavar="VALUE", help="The height that means unknown.")
    ] = None,
    attribute: AttributeOption = None,
    background: BackgroundOption = None,
    height_attribute: Annotated[
        str | None, Option(metavar="NAME", help="The attribute of the shapes in --heights.")
    ] = None,
    height_background: Annotated[
        str | None, Option(metavar="METRES", help="The height outside all shapes.")
    ] = None,
    *,
    read: "ReadOptions",
    condition: Annotated[bool, Option(help="Deramp and centre complex tiles.")] = True,
    shard_mb: Annotated[float, Option(help="The size that shards aim for, in MiB.")] = 24,
    strict: Annotated[bool, Option("--strict", help="Add nothing if any scene fails.")] = False,
    local: Annotated[bool, Option("--local", help="Work in this process, without Ray.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Cut scenes into shards for training, or add them to a shard set."""
    from sarforge.core.settings import validate
    from sarforge_platform.ingest import IngestOptions
    from sarforge_platform.ingest import ingest as run

    values = {
        "sensor": sensor,
        "tile": tile,
        "overlap": overlap,
        "min_valid": min_valid,
        "masks": masks,
        "heights": heights,
        "classes": classes,
        "mask_nodata": mask_nodata,
        "height_nodata": height_nodata if height_nodata == height_nodata else None,
        "attribute": attribute,
        "background": background,
        "height_attribute": height_attribute,
        "height_background": height_background,
        "condition": condition,
        "shard_mb": shard_mb,
        "strict": strict,
        "local": local,
        "read": read,
    }
    summary = run(sources, out, validate(IngestOptions, values, ""))
    emit(summary.model_dump(), _describe(summary), as_json)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _sensors(summary: "IngestSummary") -> str:
    rows = []
    for name, sensor in summary.sensors.items():
        figures = sensor.statistics
        before = figures.get("leak_as_stored") or 0
        leak = "" if sensor.leak is None else f"{before:.2f} -> {sensor.leak:.2f}"
        counts = (f"{figures.get(key, 0):,}" for key in ("scenes", "samples", "empty_tiles"))
        channels = ",".join(sensor.polarisations) or sensor.channels
        rows.append([name, sensor.kind, channels, *counts, f"{sensor.level:.4g}", leak])
    header = ["Sensor", "Kind", "Channels", "Scenes", "Samples", "Empty tiles", "Level", "Leak"]
    return table(header, rows)


def _classes(summary: "IngestSummary") -> str:
    counts = [sensor.class_pixels for sensor in summary.sensors.values() if sensor.class_pixels]
    pixels = [sum(column) for column in zip(*counts, strict=True)]
    rows = [
        [name, f"{count:,}", f"{count / max(sum(pixels), 1):.1%}"]
        for name, count in zip(summary.classes, pixels, strict=False)
    ]
    return table(["Class", "Pixels", "Share"], rows) if rows else ""


def _skipped(summary: "IngestSummary") -> str:
    groups = defaultdict(list)
    for skip in summary.skipped:
        groups[skip.kind, skip.reason if skip.kind == "ignored" else ""].append(skip)
    lines = []
    for kind, most in _NAMED.items():
        if count := sum(skip.kind == kind for skip in summary.skipped):
            lines.append(f"Left out, {kind} ({count:,}):")
        for skips in (skips for (its_kind, _), skips in groups.items() if its_kind == kind):
            lines += [f"  {skip.source}: {skip.reason}" for skip in skips[:most]]
            if len(skips) > most:
                lines.append(f"    and {len(skips) - most:,} more, which --json lists")
    return "\n".join(lines)


def _describe(summary: "IngestSummary") -> str:
    added = (
        f"Added {_count(summary.scenes, 'scene')} as {_count(summary.samples, 'sample')} in "
        f"{_count(summary.shards, 'shard')} ({summary.bytes / 2**20:,.1f} MiB) "
        f"in {summary.seconds:.0f} s."
    )
    if summary.resumed_jobs:
        added += f" An earlier ingest had done {_count(summary.resumed_jobs, 'job')}."
    sections = [
        f"{added}\n{summary.out} holds {_count(summary.total_samples, 'sample')}.",
        _sensors(summary),
        _classes(summary),
        "\n".join(f"{_count(count, 'scene')}: {note}" for note, count in summary.notes.items()),
        _skipped(summary),
        f"Contact sheet: {summary.contact_sheet}" if summary.contact_sheet else "",
    ]
    return "\n\n".join(filter(None, sections))
