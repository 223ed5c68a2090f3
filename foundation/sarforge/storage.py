"""All file and object I/O. A URI is a local path, `s3://bucket/key` or any fsspec URL.

Writes appear whole or not at all. Remote requests are retried through an outage, and every
failure becomes a `StorageError` that names the URI. S3 settings come from the usual AWS variables.
"""

import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from sarforge.errors import NotFoundError, StorageError

Uri = str | os.PathLike[str]
T = TypeVar("T")

PATIENCE_VARIABLE = "SARFORGE_STORAGE_PATIENCE_S"
_OUTAGE_PATIENCE_S = 120.0
# A store that has never answered is more likely mistyped than away.
_FIRST_CONTACT_PATIENCE_S = 3.0
_SCHEME = re.compile(r"^([A-Za-z][A-Za-z0-9+.-]+)://")
_store_has_answered = False


def is_remote(uri: Uri) -> bool:
    match = _SCHEME.match(os.fspath(uri))
    return match is not None and match[1] != "file"


def local_path(uri: Uri) -> Path:
    return Path(os.fspath(uri).removeprefix("file://")).expanduser()


def absolute(uri: Uri) -> str:
    """A spelling that means the same in a process with another working directory."""
    return os.fspath(uri).rstrip("/") if is_remote(uri) else str(local_path(uri).absolute())


def join(uri: Uri, *parts: str) -> str:
    return "/".join([os.fspath(uri).rstrip("/"), *parts])


def redact(uri: Uri) -> str:
    """The URI without a password or signature, for logs, saved configs and model cards."""
    text = os.fspath(uri)
    if not is_remote(text):
        return text
    text = re.sub(r"^([^/]+//)(?:[^/@:]*:[^@]*|[^/@]*)@", r"\1", text)
    return text.partition("?")[0] if text.startswith("http") else text


def filesystem(uri: Uri) -> tuple[Any, str]:
    """The fsspec filesystem for `uri`, and the path within it."""
    import fsspec

    text = os.fspath(uri)
    if not is_remote(text):
        return fsspec.filesystem("file", auto_mkdir=True), absolute(text)
    if not text.startswith("s3://"):
        try:
            return fsspec.core.url_to_fs(text)
        except (ValueError, ImportError) as error:
            raise StorageError(f"{redact(text)}: {error}") from None
    if redact(text) != text:
        raise StorageError(
            f"{redact(text)}: credentials do not belong in a URI. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    # Closed networks must see no request to the cloud metadata address unless it is asked for.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    s3 = fsspec.filesystem(
        "s3",
        endpoint_url=os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"),
        use_listings_cache=False,
        config_kwargs={
            "connect_timeout": 5,
            "read_timeout": 30,
            "retries": {"total_max_attempts": 1},
            "signature_version": "s3v4",
        },
    )
    s3.retries = 1  # `attempt` owns the retry policy
    return s3, text.removeprefix("s3://").rstrip("/")


def expect_outages() -> None:
    """Be patient from the first request on. For workers, whose driver has reached the store."""
    global _store_has_answered
    _store_has_answered = True


def attempt(uri: Uri, request: Callable[[], T]) -> T:
    """Run one request about `uri`, retrying while a remote store is failing or away."""
    patience_s = _FIRST_CONTACT_PATIENCE_S
    if _store_has_answered:
        patience_s = float(os.environ.get(PATIENCE_VARIABLE, _OUTAGE_PATIENCE_S))
    start, pause_s = time.monotonic(), 0.1
    while True:
        try:
            result = request()
        except (StorageError, FileExistsError):
            raise
        except Exception as error:
            if (final := _final_error(uri, error)) is not None:
                raise final from None
            if (waited_s := time.monotonic() - start) >= patience_s:
                raise StorageError(
                    f"{redact(uri)}: the store kept failing for {waited_s:.0f} s "
                    f"({_cause(error)}). Check that it is up, and AWS_ENDPOINT_URL for S3."
                ) from None
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 3.0)
        else:
            if is_remote(uri):
                expect_outages()
            return result


def _cause(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return re.sub(r"\w+://[^\s'\"]+", lambda url: redact(url[0]), str(text))


def _final_error(uri: Uri, error: Exception) -> StorageError | None:
    """The message for a failure that trying again cannot cure; None for any other."""
    name, kind = redact(uri), type(error).__name__
    if "NoSuchBucket" in str(error.__cause__) or "bucket does not exist" in str(error):
        return StorageError(f"{name}: the bucket does not exist. Create it, or correct the name.")
    if isinstance(error, FileNotFoundError):
        return NotFoundError(f"{name}: no such file.")
    if not is_remote(uri):
        if not isinstance(error, OSError):
            raise error
        fix = " Free some space and run the command again." if error.errno == errno.ENOSPC else ""
        return StorageError(f"{name}: {_cause(error)}.{fix}")
    if "Credential" in kind or kind == "ProfileNotFound":
        return StorageError(
            f"{name}: no usable S3 credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "or AWS_EC2_METADATA_DISABLED=false to use an instance role."
        )
    if isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403):
        return StorageError(f"{name}: access denied ({_cause(error)}). Check your credentials.")
    if kind == "ParamValidationError" or isinstance(error, ValueError | NotImplementedError):
        return StorageError(f"{name}: not a usable location ({_cause(error).splitlines()[0]}).")
    return None


def _remote(uri: Uri, request: Callable[[Any, str], T]) -> T:
    return attempt(uri, lambda: request(*filesystem(uri)))


def check_reachable(uri: Uri) -> None:
    """Fail now, with the cause, if the store, the bucket or the credentials are wrong."""
    if os.fspath(uri).startswith("s3://"):
        bucket, _, key = filesystem(uri)[1].partition("/")
        _remote(
            uri, lambda s3, _: s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
        )


def _kind(uri: Uri) -> str | None:
    if not is_remote(uri):
        path = local_path(uri)
        return attempt(
            uri, lambda: "directory" if path.is_dir() else "file" if path.exists() else None
        )
    try:
        return _remote(uri, lambda fs, path: str(fs.info(path)["type"]))
    except NotFoundError:
        return None


def exists(uri: Uri) -> bool:
    return _kind(uri) is not None


def is_folder(uri: Uri) -> bool:
    return _kind(uri) == "directory"


def size(uri: Uri) -> int:
    return _remote(uri, lambda fs, path: int(fs.size(path)))


def read_bytes(uri: Uri) -> bytes:
    if not is_remote(uri):
        return attempt(uri, local_path(uri).read_bytes)
    return _remote(uri, lambda fs, path: bytes(fs.cat_file(path)))


def open_file(uri: Uri) -> BinaryIO:
    """A seekable file for reading parts of a large object."""
    if not is_remote(uri):
        return attempt(uri, lambda: local_path(uri).open("rb"))
    return _remote(uri, lambda fs, path: fs.open(path, "rb", block_size=2**20))


def _write_local(path: Path, content: bytes, publish: Callable[[Path, Path], object]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise StorageError(f"{path.parent}: is a file, where a folder is needed.") from None
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        publish(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(uri: Uri, content: bytes) -> None:
    if is_remote(uri):
        _remote(uri, lambda fs, path: fs.pipe_file(path, content))
    else:
        attempt(uri, lambda: _write_local(local_path(uri), content, os.replace))


def create(uri: Uri, content: bytes) -> bool:
    """Write only if nothing is there. False if `uri` already holds something else."""
    try:
        if is_remote(uri):
            _remote(uri, lambda fs, path: fs.pipe_file(path, content, mode="create"))
        else:
            attempt(uri, lambda: _write_local(local_path(uri), content, os.link))
    except FileExistsError:
        # A retried request may find its own first attempt, whose answer was lost.
        return read_bytes(uri) == content
    return True


def list_names(uri: Uri) -> list[str]:
    """Sorted names of the files and folders directly in `uri`; empty if it does not exist."""
    try:
        paths = _remote(
            uri, lambda fs, path: [p for p in fs.ls(path, detail=False) if p.rstrip("/") != path]
        )
    except NotFoundError:
        return []
    return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)


def list_files(uri: Uri) -> dict[str, int]:
    """Size of every file below the folder `uri`, by sorted relative path. Links are followed."""

    def walk() -> dict[str, int]:
        root, found, seen = local_path(uri), {}, set()
        for folder, subfolders, names in os.walk(root, followlinks=True):
            seen.add(os.path.realpath(folder))
            subfolders[:] = sorted(
                s for s in subfolders if os.path.realpath(Path(folder, s)) not in seen
            )
            for path in (Path(folder, name) for name in names):
                found[path.relative_to(root).as_posix()] = (
                    path.stat().st_size if path.exists() else 0
                )
        return found

    def find(fs: Any, root: str) -> dict[str, int]:
        found = fs.find(root, detail=True).items()
        below = ((p, info) for p, info in found if p.startswith(f"{root}/") and p[-1] != "/")
        return {p[len(root) + 1 :]: int(info["size"]) for p, info in below}

    return dict(sorted((_remote(uri, find) if is_remote(uri) else attempt(uri, walk)).items()))


def remove(uri: Uri) -> None:
    """Delete a file, or a folder with all it holds. A missing one is no error."""
    kind = _kind(uri)
    if kind == "file":
        _remote(uri, lambda fs, path: fs.rm_file(path))
    elif kind == "directory" and is_remote(uri):
        for name in list_files(uri):
            _remote(join(uri, name), lambda fs, path: fs.rm_file(path))
    elif kind == "directory":
        attempt(uri, lambda: shutil.rmtree(local_path(uri)))
