"""Check a copy of the public data sets against the checksums in docs/datasets.md."""

import hashlib
import re
import sys
from pathlib import Path

from benchmarks.runner import data_parser

PAGE = Path(__file__).parents[2] / "docs/datasets.md"
_ROW = re.compile(r"^\| `([\w/]+)` \| ([\d,]+) \| `([0-9a-f]{16})` \|$", re.MULTILINE)


def checksum(folder: Path) -> tuple[int, str]:
    """The number of files, and the start of a SHA-256 over their names and contents."""
    files = sorted(
        (file.relative_to(folder).as_posix(), file)
        for file in folder.rglob("*")
        if file.is_file() and not file.name.startswith(".")
    )
    digest = hashlib.sha256()
    for name, file in files:
        digest.update(name.encode() + hashlib.sha256(file.read_bytes()).digest())
    return len(files), digest.hexdigest()[:16]


def faults(data: Path) -> dict[str, str]:
    """For each set on the page, how this copy differs; empty if it does not."""
    found = {}
    for name, files, wanted in _ROW.findall(PAGE.read_text(encoding="utf-8")):
        count, digest = checksum(data / name)
        if f"{count:,}" != files:
            found[name] = f"has {count:,} files, not {files}"
        else:
            found[name] = "" if digest == wanted else "has other names or contents"
    return found


def main() -> None:
    parser = data_parser(__doc__)
    found = faults(parser.parse_args().data)
    for name, fault in found.items():
        print(f"{name}: {fault or 'right'}")
    sys.exit(any(found.values()) or not found)
