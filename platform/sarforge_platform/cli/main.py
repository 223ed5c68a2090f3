"""The `sarforge` command: its table of subcommands, and how errors reach the user."""

import logging
import sys
from collections.abc import Sequence
from importlib import import_module

import typer

from sarforge.errors import SarforgeError

# name: "module:attribute" in this package. The attribute is a function, or a Typer group.
COMMANDS = {
    "demo": "demo:demo",
    "simulate": "simulate:simulate",
    "inspect": "inspect:inspect",
    "ingest": "ingest:ingest",
    "pretrain": "pretrain:pretrain",
    "sweep": "sweep:sweep",
    "check-cluster": "check_cluster:check_cluster",
    "eval": "evaluate:app",
    "adapt": "adapt:adapt",
    "embed": "infer:embed",
    "despeckle": "infer:despeckle",
    "predict": "infer:predict",
    "models": "models:app",
    "report": "report:report",
}


def plain_app() -> typer.Typer:
    """An app that prints plain text, without colours or boxes."""
    return typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def build_app() -> typer.Typer:
    """The command with all of its subcommands."""
    import_module(f"{__package__}.detect")  # which adds itself to `eval`
    app = plain_app()
    app.callback(help="Self-supervised pretraining for synthetic aperture radar.")(lambda: None)
    for name, location in COMMANDS.items():
        module, _, attribute = location.partition(":")
        command = getattr(import_module(f"{__package__}.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    for package in ("sarforge", "sarforge_eval", "sarforge_platform"):
        logging.getLogger(package).handlers = [handler]


def run(app: typer.Typer, arguments: Sequence[str] | None = None, name: str | None = None) -> None:
    """Run a command and exit: with 0 on success, 2 on a user's mistake and 130 on Ctrl-C."""
    _log_to_stderr()
    try:
        app(arguments, prog_name=name)
    except SarforgeError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def main(arguments: Sequence[str] | None = None) -> None:
    """The entry point of `sarforge`."""
    run(build_app(), arguments, "sarforge")
