"""Writing and listing in a folder of this machine."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path

from sarforge.errors import StorageError
from sarforge.storage.failures import cause_of


def scratch_name() -> str:
    """For a file that listings pass over."""
    return f".{uuid.uuid4().hex}.partial"


def write(path: Path, content: bytes, publish: Callable[[Path, Path], object]) -> None:
    """Write a scratch file to the disk, and then `publish` it as `path`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise StorageError(f"{path.parent}: is a file, where a folder is needed.") from None
    partial = path.with_name(scratch_name())
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        publish(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def sizes_below(root: Path) -> dict[str, int]:
    """Of every file, by its relative path. A folder that links lead to is visited once."""

    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            raise StorageError(f"{error.filename}: cannot be listed ({cause_of(error)}).")

    found, seen = {}, set()
    for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        seen.add(os.path.realpath(folder))
        subfolders[:] = sorted(
            name for name in subfolders if os.path.realpath(Path(folder, name)) not in seen
        )
        for path in (Path(folder, name) for name in names):
            try:
                size = path.stat().st_size if path.exists() else 0
            except FileNotFoundError:  # a scratch file that has just been published
                continue
            found[path.relative_to(root).as_posix()] = size
    return found
