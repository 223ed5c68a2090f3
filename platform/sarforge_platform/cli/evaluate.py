"""`sarforge eval`: probes of a frozen model, beside their controls."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sarforge.errors import DataError
from sarforge_platform.cli.output import (
    AttributeOption,
    BackgroundOption,
    JsonFlag,
    LevelOption,
    emit,
    table,
)
from sarforge_platform.cli.read_flags import with_read_flags

if TYPE_CHECKING:
    from sarforge.io import ReadOptions
    from sarforge_eval.results import Result

app = typer.Typer(help="Score a frozen model beside its controls.", no_args_is_help=True)
_MODEL_HELP = "A checkpoint, a run, name[@version], hf:OWNER/NAME or timm:NAME."


def option(metavar: str, text: str) -> Any:
    """A flag whose help shows no default, since the probe holds that."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


Model = Annotated[str, option("REF", _MODEL_HELP)]
Out = Annotated[str | None, option("URI", "Save the result here. Reports look in RUN/eval.")]
Sensor = Annotated[str | None, option("NAME", "The data's sensor, for the leakage audit.")]
Controls = Annotated[str | None, option("A,B", "The controls to run, or none.")]
Draws = Annotated[int | None, option("N", "Seeded draws of the labels.")]
More = Annotated[
    list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Any other setting.")
]
Chips = Annotated[str, option("PATH", "Class folders, train/ and test/ of them, or a CSV file.")]
Shots = Annotated[list[str] | None, option("N,N", "Labels a class, or all. May be repeated.")]
Protocol = Annotated[
    str | None,
    option("NAME", "mstar-soc, mstar-mixed, mstar-depression, train-test, pool or by-place."),
]
Crop = Annotated[str | None, option("SIDE", "Of the centre crop, or native.")]
Join = Annotated[str | None, option("HOW", "mean or concat, of a one-channel model's embeddings.")]
Scenes = Annotated[str, option("PATH", "Images and labels, or train/ and test/ of them.")]
Labels = Annotated[str | None, option("PATH", "The label folder or file, or a file of shapes.")]
Classes = Annotated[str | None, option("A,B", "Names by mask value, or VALUE=NAME.")]
Unlabelled = Annotated[str | None, option("V,V", "Label values that mean no label.")]
Split = Annotated[str | None, option("HOW", "scene or area, for data with no splits of its own.")]
Heads = Annotated[str | None, option("A,B", "linear, decoder, or the model's own.")]
Fractions = Annotated[str | None, option("F,F", "Shares of the labels to learn from.")]


def _text(results: "list[Result]") -> str:
    from sarforge_eval.tables import describe, difference_table, main_table

    audits = (f"{r.model}: {r.audit.verdict}. {r.audit.reason}" for r in results)
    tables = (table(*t) for t in (main_table(results), difference_table(results)) if t[1])
    return "\n\n".join([describe(results[0]), *tables, "\n".join(audits)])


def settings_of(flags: dict[str, Any], but: tuple[str, ...]) -> dict[str, Any]:
    """The parameters that a command was given, with its KEY=VALUE arguments merged in."""
    given = {k: v for k, v in flags.items() if k not in but and v not in (None, [])}
    from sarforge.core.settings import merge, parse_overrides

    overrides = parse_overrides(given.pop("more", []))
    given["read"] = given["read"].model_dump(exclude_defaults=True)
    given = {k: ",".join(v) if isinstance(v, list) else v for k, v in given.items()}
    return merge(given, overrides)


def _run(kind: str, flags: dict[str, Any]) -> None:
    """`flags` are a command's parameters. Those that are settings have the settings' names."""
    from sarforge import storage
    from sarforge_eval.cache import Cache
    from sarforge_eval.models import load_model, model_names
    from sarforge_eval.probes import probe_config
    from sarforge_eval.results import write_outcome
    from sarforge_eval.suite import CACHE, Probe, default_name, run_probe

    ref, out, as_json = flags["model"], flags["out"], flags["as_json"]
    config = probe_config(kind, settings_of(flags, but=("model", "out", "as_json")))
    probe, cache = Probe(default_name(kind, config), kind, config), Cache()
    if out:
        storage.check_reachable(out)
        cache = Cache(storage.join(out, CACHE))
    outcome = run_probe(load_model(ref), probe, model_names([ref])[0], cache)
    folder = storage.redact(write_outcome(out, outcome)) if out else None
    text = _text([outcome.result]) + (f"\nSaved in {folder}" if folder else "")
    emit({**outcome.result.model_dump(exclude={"panels"}), "folder": folder}, text, as_json)


@app.command()
@with_read_flags
def knn(
    model: Model,
    data: Chips,
    more: More = None,
    shots: Shots = None,
    k: Annotated[str | None, typer.Option("--k", metavar="K,K", help="Neighbours.")] = None,
    protocol: Protocol = None,
    crop: Crop = None,
    join: Join = None,
    draws: Draws = None,
    controls: Controls = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Few-shot classification by nearest neighbours."""
    _run("knn", locals())


@app.command("linear", help="Few-shot classification by a linear probe.")
@app.command("finetune", help="Few-shot classification by fine-tuning the whole network.")
@with_read_flags
def trained(
    context: typer.Context,
    model: Model,
    data: Chips,
    more: More = None,
    shots: Shots = None,
    protocol: Protocol = None,
    crop: Crop = None,
    join: Join = None,
    draws: Draws = None,
    controls: Controls = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    _run(str(context.info_name), locals() | {"context": None})


@app.command()
@with_read_flags
def segment(
    model: Model,
    data: Scenes,
    more: More = None,
    labels: Labels = None,
    classes: Classes = None,
    refine: Annotated[str | None, option("quadtree", "Also fit a refiner; --out saves it.")] = None,
    unlabelled: Unlabelled = None,
    split: Split = None,
    heads: Heads = None,
    fractions: Fractions = None,
    draws: Draws = None,
    controls: Controls = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    attribute: AttributeOption = None,
    background: BackgroundOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Segmentation from frozen features, or by the model's own head."""
    _run("segment", locals())


@app.command()
@with_read_flags
def sparse(
    model: Model,
    data: Scenes,
    more: More = None,
    labels: Labels = None,
    classes: Classes = None,
    unlabelled: Unlabelled = None,
    split: Split = None,
    shots: Annotated[list[str] | None, option("N,N", "Labelled pixels a class.")] = None,
    draws: Draws = None,
    controls: Controls = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Segmentation from a few labelled pixels, by logistic regression on frozen features."""
    _run("sparse", locals())


@app.command()
@with_read_flags
def height(
    model: Model,
    data: Scenes,
    more: More = None,
    labels: Labels = None,
    unlabelled: Unlabelled = None,
    split: Split = None,
    heads: Heads = None,
    fractions: Fractions = None,
    draws: Draws = None,
    controls: Controls = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    attribute: AttributeOption = None,
    background: BackgroundOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Height estimation from frozen features, or by the model's own head."""
    _run("height", locals())


@app.command()
@with_read_flags
def despeckle(
    model: Model,
    data: Annotated[str, option("PATH", "A complex scene, or a folder of them.")],
    more: More = None,
    truth: Annotated[str | None, option("PATH", "True reflectivity, for PSNR and SSIM.")] = None,
    controls: Controls = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Despeckling, with or without ground truth."""
    _run("despeckle", locals())


@app.command()
@with_read_flags
def similarity(
    model: Model,
    data: Annotated[str, option("PATH", "The scene to search.")],
    more: More = None,
    point: Annotated[str | None, option("ROW,COL", "The place to look for.")] = None,
    chip: Annotated[str | None, option("PATH", "An image of the thing to look for.")] = None,
    window: Annotated[str | None, option("ROW,COL,ROWS,COLS", "Search only this part.")] = None,
    sensor: Sensor = None,
    level: LevelOption = None,
    *,
    read: "ReadOptions",
    out: Out = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the places in a scene that are like a point or a chip. --out saves the maps."""
    _run("similarity", locals())


@app.command()
def suite(
    model: Annotated[list[str], option("REF", f"{_MODEL_HELP} May be repeated.")],
    data: Annotated[str, option("PATH", "A YAML list of probes, or a simulated data folder.")],
    root: Annotated[str | None, option("PATH", "What the YAML's paths are relative to.")] = None,
    out: Annotated[str | None, option("URI", "By default RUN/eval, or sarforge-eval.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Keep finished results.")] = False,
    cluster: Annotated[bool, typer.Option("--cluster", help="Spread the work over Ray.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a list of probes on one or more models."""
    from sarforge import storage
    from sarforge.core.progress import progress
    from sarforge_eval.suite import plan_jobs, read_suite, run_jobs

    jobs = plan_jobs(model, read_suite(data, root), out, resume)
    if cluster:
        from sarforge_platform.ray.evaluate import run_jobs_on_cluster

        reports = []
        with progress("Evaluating", len(jobs)) as update:
            for report in run_jobs_on_cluster(jobs):
                reports.append(report)
                update(len(reports))
    else:
        reports = list(run_jobs(jobs))

    by_probe: dict[str, list[Result]] = {}
    for result in filter(None, (report.result for report in reports)):
        by_probe.setdefault(result.name, []).append(result)
    others = [
        {"model": r.job.model_name, "name": r.job.probe.name, "status": r.status, "why": r.message}
        for r in reports
        if r.status != "done"
    ]
    folders = list(dict.fromkeys(storage.redact(job.out) for job in jobs))
    lines = [f"{name}: {_text(results)}\n" for name, results in by_probe.items()]
    lines += ["{name} on {model} {status}: {why}".format(**other) for other in others]
    done = [r.model_dump(exclude={"panels"}) for results in by_probe.values() for r in results]
    summary = {"out": folders, "probes": done, "not_done": others}
    emit(summary, "\n".join([*lines, f"Saved in {', '.join(folders)}"]), as_json)
    if failed := [other for other in others if other["status"] == "failed"]:
        first = "{name} on {model}: {why}".format(**failed[0])
        raise DataError(f"{len(failed)} of {len(jobs)} evaluations failed. {first}")
