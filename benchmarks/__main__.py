"""python -m benchmarks GROUP NAME [--help]"""

import ast
import importlib
import sys
import textwrap
from pathlib import Path

GROUPS = ("accuracy", "papers", "speed")


def benchmarks(group: str) -> dict[str, str]:
    """What each one measures, by name. They are not imported, since that takes seconds."""
    found = {}
    for file in sorted(Path(__file__).with_name(group).glob("*.py")):
        module = ast.parse(file.read_text(encoding="utf-8"))
        if any(getattr(node, "name", None) == "main" for node in module.body):
            found[file.stem] = " ".join((ast.get_docstring(module) or "").split("\n\n")[0].split())
    return found


def listing() -> str:
    lines = [f"Usage: {__doc__}"]
    for group in GROUPS:
        lines.append("")
        for name, summary in benchmarks(group).items():
            title = f"{group} {name}".ljust(26)
            lines += textwrap.wrap(summary, 100, initial_indent=title, subsequent_indent=" " * 26)
    return "\n".join(lines)


def main() -> None:
    group, name = [*sys.argv[1:3], "", ""][:2]
    if group not in GROUPS or name not in benchmarks(group):
        print(listing())
        sys.exit(0 if group in ("", "-h", "--help") else 2)
    sys.argv[:3] = [f"benchmarks {group} {name}"]
    importlib.import_module(f"benchmarks.{group}.{name}").main()


if __name__ == "__main__":
    main()
