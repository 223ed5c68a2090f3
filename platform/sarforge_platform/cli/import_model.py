"""`sarforge models import`."""

from typing import Annotated

import typer

from sarforge import storage
from sarforge.errors import ModelError
from sarforge_platform.cli.output import JsonFlag, emit


def import_model(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="The deepdespeckling wheel, or a .pth file of it.",
        ),
    ],
    out: Annotated[str, typer.Option("--out", metavar="URI", help="Folder of the checkpoint.")],
    variant: Annotated[
        str | None, typer.Option(help="spotlight (a wheel's default) or stripmap.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn MERLIN's published weights into a checkpoint."""
    from sarforge.models.import_merlin import import_merlin
    from sarforge.models.public import holds_lite0, import_lite0

    storage.check_reachable(out)
    if storage.exists(out) and (not storage.is_folder(out) or storage.list_names(out)):
        raise ModelError(f"{storage.redact(out)}: is not empty. Choose a new --out.")
    if variant is not None and holds_lite0(source):
        raise ModelError("--variant chooses among MERLIN's weights. Leave it out here.")
    model = import_lite0(source) if holds_lite0(source) else import_merlin(source, variant)
    model.save(out)
    result = {"model": storage.redact(out), "credit": model.info.credit}
    emit(result, "Wrote {model}\n{credit}".format(**result), as_json)
