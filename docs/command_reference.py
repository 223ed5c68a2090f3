"""A hook of mkdocs that makes the command reference from the commands' own help."""

from collections.abc import Iterator
from typing import Any

import typer

from sarforge_platform.cli.main import build_app

PAGE, MARK = "commands.md", "<!-- commands -->"


def _sections(command: Any, context: Any) -> Iterator[str]:
    for name, child in getattr(command, "commands", {}).items():
        own = child.context_class(child, parent=context, info_name=name, terminal_width=100)
        if hasattr(child, "commands"):
            yield from _sections(child, own)
        else:
            yield f"## {own.command_path}\n\n```text\n{child.get_help(own)}\n```"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != PAGE:
        return markdown
    root = typer.main.get_command(build_app())
    sections = _sections(root, root.context_class(root, info_name="sarforge"))
    return markdown.replace(MARK, "\n\n".join(sections))
