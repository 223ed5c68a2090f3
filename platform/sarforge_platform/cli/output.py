"""What commands print. Results go to stdout; progress and warnings go to stderr."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
ModelOption = Annotated[
    str, typer.Option("--model", metavar="REF", help="A checkpoint, a run, or name[@version].")
]
AttributeOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The attribute that holds each shape's label."),
]
BackgroundOption = Annotated[
    str | None,
    typer.Option(metavar="LABEL", help="Of the pixels outside all shapes. [default: no label]"),
]
LevelOption = Annotated[
    str | None,
    typer.Option(
        "--level",
        metavar="LEVEL",
        help="What pixels are divided by: an amplitude, a training sensor's name, training, "
        "pooled (one for all inputs) or own (each image's). "
        "[default: the training level if the gain fits it, else pooled]",
    ),
]


def _plain(value: Any) -> Any:
    """JSON has no NaN and no numpy types."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def emit(result: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print a command's outcome: `result` for programs, or `text` for people."""
    print(json.dumps(_plain(result), indent=2, default=str) if as_json else text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned plain text, in which users' names are never read as markup."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
