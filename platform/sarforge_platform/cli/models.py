"""`sarforge models`: the registry, and export."""

import re
from dataclasses import asdict
from enum import StrEnum
from typing import Annotated, Any

import typer

from sarforge import storage
from sarforge.errors import ConfigError
from sarforge_platform.cli.import_model import import_model
from sarforge_platform.cli.output import JsonFlag, emit, table

app = typer.Typer(help="Publish, pull, export and import models.", no_args_is_help=True)
app.command("import")(import_model)

RefArgument = Annotated[
    str,
    typer.Argument(
        metavar="REF",
        help="A checkpoint, a run, name[@version], a link, hf:OWNER/NAME or timm:NAME.",
    ),
]
VersionArgument = Annotated[str, typer.Argument(metavar="NAME[@VERSION]")]
RegistryOption = Annotated[
    str | None,
    typer.Option(
        metavar="URI", help="By default $SARFORGE_REGISTRY, or ~/.local/share/sarforge/registry."
    ),
]


class Format(StrEnum):
    """What `models export` can write."""

    ONNX = "onnx"
    TIMM = "timm"


@app.command()
def publish(
    ref: RefArgument,
    name: Annotated[str, typer.Argument(metavar="NAME", help="Its name in the registry.")],
    evaluation: Annotated[
        list[str] | None,
        typer.Option(metavar="URI", help="Results of `sarforge eval`; by default RUN/eval."),
    ] = None,
    alias: Annotated[
        list[str] | None, typer.Option(help="Also move this alias here; may be repeated.")
    ] = None,
    note: Annotated[str, typer.Option(help="A line for the card and the list.")] = "",
    registry: RegistryOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Add a model to the registry, as the next version of NAME."""
    from sarforge.models import publish as publishing
    from sarforge.models.frozen import load
    from sarforge.models.registry.references import resolve
    from sarforge.models.registry.store import Registry
    from sarforge_platform.cli.card_results import card_results

    store, folder = Registry(registry), resolve(ref, registry)
    results = card_results(load(folder), evaluation or (), folder.removesuffix("/model"))
    release = publishing.publish(folder, name, store, note, results, alias or ())
    text = f"{release.ref} is in {store}. Evaluations on its card: {len(results)}."
    emit(release.summary() | {"registry": str(store)}, text, as_json)


@app.command("list")
def list_models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="List every version of this model.")
    ] = None,
    registry: RegistryOption = None,
    as_json: JsonFlag = False,
) -> None:
    """List the latest version of each model."""
    from sarforge.models.registry.listing import listing
    from sarforge.models.registry.store import Registry

    store = Registry(registry)
    found = listing(store, name)
    header = ["Model", "Aliases", "Method", "Network", "Sensors", "Published", "Note"]
    rows = [
        [r.ref, ", ".join(aliases), r.method, r.network, ", ".join(r.sensors), r.published, r.note]
        for r, aliases in found
    ]
    lines = [[" ".join(cell.split()) for cell in row] for row in rows]
    models = [release.summary() | {"aliases": aliases} for release, aliases in found]
    text = table(header, lines) if found else f"No models are in {store}"
    emit({"registry": str(store), "models": models}, text, as_json)


@app.command()
def show(ref: RefArgument, registry: RegistryOption = None, as_json: JsonFlag = False) -> None:
    """Print a model's card."""
    from sarforge.models.registry.listing import describe

    description = describe(ref, registry)
    heading = f"{description['ref']}\n\n" if "version" in description else ""
    emit(description, heading + description["card"].rstrip(), as_json)


@app.command()
def pull(
    ref: Annotated[str, typer.Argument(metavar="NAME[@VERSION]|LINK|hf:OWNER/NAME")],
    out: Annotated[
        str | None, typer.Option(metavar="URI", help="Also copy it to this folder.")
    ] = None,
    registry: RegistryOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Download and verify a model, after which it loads offline. Prints its folder."""
    from sarforge.models.checkpoint import read_info
    from sarforge.models.hub import is_public_name
    from sarforge.models.registry import cache, links
    from sarforge.models.registry.names import parse_reference
    from sarforge.models.registry.references import resolve
    from sarforge.models.registry.release import FILES
    from sarforge.models.registry.store import Registry

    if out is not None:
        storage.check_unused(out)
    if links.is_link(ref) or is_public_name(ref):
        result, folder = {"ref": storage.redact(ref)}, resolve(ref)
    else:
        release, folder = cache.pull(Registry(registry), parse_reference(ref))
        result = release.summary()
    read_info(folder)  # refuses a newer format now, and not at the first load
    if out is not None:
        for file in FILES:
            content = storage.read_bytes(storage.join(folder, file))
            storage.write_bytes(storage.join(out, file), content)
        folder = storage.redact(storage.absolute(out))
    emit(result | {"path": folder}, folder, as_json)


@app.command("alias")
def move_alias(
    ref: VersionArgument,
    alias: Annotated[str, typer.Argument(metavar="ALIAS", help="Such as stable.")],
    registry: RegistryOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Point NAME@ALIAS at a version."""
    from sarforge.models.registry.names import parse_reference
    from sarforge.models.registry.store import Registry

    store = Registry(registry)
    release = store.release(parse_reference(ref))
    store.set_alias(release, alias)
    emit({"alias": alias, "ref": release.ref}, f"{release.name}@{alias} is {release.ref}", as_json)


@app.command()
def share(
    ref: VersionArgument,
    hours: Annotated[float, typer.Option(help="How long the link works; at most 168.")] = 24,
    registry: RegistryOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a presigned link to a version on S3, for a team without credentials."""
    from sarforge.models.registry import links
    from sarforge.models.registry.names import parse_reference
    from sarforge.models.registry.store import Registry

    store = Registry(registry)
    release = store.release(parse_reference(ref))
    link = links.share(store, release, hours)
    emit({"ref": release.ref, "link": link, "hours": hours}, link, as_json)


def _parse_size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]{1,9})(?:[x×,]([0-9]{1,9}))?", text.strip().lower())):
        raise ConfigError(f"--size: '{text}' is not a size. Write 128, or 128x256 for ROWSxCOLS.")
    return int(match[1]), int(match[2] or match[1])


@app.command()
def export(
    ref: RefArgument,
    out: Annotated[str, typer.Option(metavar="URI", help="A .onnx file, or a folder for timm.")],
    kind: Annotated[
        Format | None, typer.Option("--format", help="By default, what --out suggests.")
    ] = None,
    size: Annotated[
        str | None, typer.Option(metavar="ROWSxCOLS", help="ONNX. By default, any size.")
    ] = None,
    channels: Annotated[int | None, typer.Option(help="ONNX. Polarisations of the input.")] = None,
    output: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="ONNX. embedding, features or a map; may be repeated."),
    ] = None,
    level: Annotated[
        str | None, typer.Option(help="ONNX. An amplitude, a training sensor, or own.")
    ] = None,
    registry: RegistryOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a model for ONNX Runtime or plain timm, with its preprocessing."""
    is_file, sides = out.lower().endswith(".onnx"), _parse_size(size) if size else None
    kind = kind or (Format.ONNX if is_file else Format.TIMM)
    if kind is Format.TIMM and any(o is not None for o in (size, channels, output or None, level)):
        raise ConfigError("--size, --channels, --output and --level need --format onnx.")
    if kind is Format.ONNX and not is_file:
        out = storage.join(out, "model.onnx")
    storage.check_unused(out)

    from sarforge.models.frozen import load
    from sarforge.models.registry.references import resolve

    model, path = load(resolve(ref, registry)), storage.redact(out)
    if kind is Format.TIMM:
        from sarforge.models.export.timm_folder import export_timm

        result: dict[str, Any] = {"files": export_timm(model, out)}
        text = f"Wrote {path}. Its README.md shows how timm loads it."
    else:
        from sarforge.models.export.onnx_file import INPUT, export_onnx

        written = export_onnx(model, out, sides, channels, output or (), level)
        shapes = {INPUT: written.input, **written.outputs}
        rows = [(name, " × ".join(map(str, shape))) for name, shape in shapes.items()]
        result, text = asdict(written), f"{table(['Tensor', 'Shape'], rows)}\n\nWrote {path}"
    emit({"format": kind.value, "path": path, **result}, text, as_json)
