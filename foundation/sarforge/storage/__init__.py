"""All file and object I/O. A URI is a local path, `s3://bucket/key` or any fsspec URL.

Writes appear whole or not at all. Remote requests are retried through an outage, and every
failure becomes a `StorageError` that names the URI. S3 settings come from the usual AWS variables.
"""

import itertools
import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from sarforge.errors import (
    ConfigError,
    NotFoundError,
    SarforgeError,
    StorageError,
    naming_missing_libraries,
)
from sarforge.storage.failures import (
    answer_behind,
    cause_of,
    final_error,
    is_anonymous,
    is_credential_lapse,
)
from sarforge.storage.uris import Uri, absolute, is_remote, is_s3, local_path, redact
from sarforge.storage.uris import join as join

T = TypeVar("T")

PATIENCE_VARIABLE = "SARFORGE_STORAGE_PATIENCE_S"
_OUTAGE_PATIENCE_S = 120.0
# A store that has never answered is more likely mistyped than away.
_FIRST_CONTACT_PATIENCE_S = 3.0
_CONNECTIONS = 16
_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")
_store_has_answered = False
# Keeps hundreds of readers from retrying in step, whatever the program has seeded.
_jitter = random.SystemRandom()
_retrying = ContextVar("retrying", default=True)


def filesystem(uri: Uri) -> tuple[Any, str]:
    """The fsspec filesystem for `uri`, and the path within it."""
    import fsspec

    text = os.fspath(uri)
    if not is_remote(text):
        return fsspec.filesystem("file", auto_mkdir=True), absolute(text)
    if not is_s3(text):
        # Quoting a signed link again would break its signature.
        options = {"encoded": True} if text.startswith("http") and "?" in text else {}
        try:
            return fsspec.core.url_to_fs(text, **options)
        except (ValueError, ImportError) as error:  # fsspec names the library that is missing
            raise StorageError(f"{redact(text)}: {error}") from None
    if redact(text) != text:
        raise StorageError(
            f"{redact(text)}: credentials do not belong in a URI. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    path = text.partition("://")[2].rstrip("/")
    if not path.partition("/")[0]:
        raise StorageError(f"{text}: names no bucket. Write s3://BUCKET/PATH.")
    # Closed networks must see no request to the cloud metadata address unless it is asked for.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    with naming_missing_libraries(text):
        return _s3(os.getpid(), settings), path


@lru_cache(maxsize=8)
def _s3(pid: int, settings: tuple[tuple[str, str], ...]) -> Any:
    """A client keeps the credentials it was made with, and does not survive a fork."""
    import s3fs

    variables = dict(settings)
    endpoint = variables.get("AWS_ENDPOINT_URL_S3") or variables.get("AWS_ENDPOINT_URL")
    config = {
        "connect_timeout": 5,
        "read_timeout": 30,
        "retries": {"total_max_attempts": 1},
        "signature_version": "s3v4",
    }
    if endpoint and "AWS_REQUEST_CHECKSUM_CALCULATION" not in variables:
        # Many servers other than AWS do not know the trailing checksums that botocore sends.
        config["request_checksum_calculation"] = "when_required"
    s3 = s3fs.S3FileSystem(
        endpoint_url=endpoint or None,
        use_listings_cache=False,
        skip_instance_cache=True,
        config_kwargs=config,
        anon=is_anonymous(),
    )
    s3.retries = 1  # `attempt` owns the retry policy
    return s3


def expect_outages() -> None:
    """Be patient from the first request on. For workers, whose driver has reached the store."""
    global _store_has_answered
    _store_has_answered = True


@contextmanager
def one_try() -> Iterator[None]:
    """No retries in this block. For a caller that has something to fall back on."""
    token = _retrying.set(False)
    try:
        yield
    finally:
        _retrying.reset(token)


def _outage_patience_s() -> float:
    text = os.environ.get(PATIENCE_VARIABLE) or _OUTAGE_PATIENCE_S
    try:
        return float(text)
    except ValueError:
        raise StorageError(f"{PATIENCE_VARIABLE}: '{text}' is not a number of seconds.") from None


def attempt(uri: Uri, request: Callable[[], T]) -> T:
    """Run one request about `uri`, retrying while a remote store is failing or away."""
    patience_s = _outage_patience_s() if _store_has_answered else _FIRST_CONTACT_PATIENCE_S
    start, pause_s = time.monotonic(), 0.1
    while True:
        try:
            result = request()
        except (SarforgeError, FileExistsError):
            raise
        except Exception as error:
            final = final_error(uri, error)
            if _store_has_answered and is_credential_lapse(error):
                _s3.cache_clear()  # a new client looks for credentials again
            elif final is not None:
                raise final from None
            if not _retrying.get():
                raise final or StorageError(
                    f"{redact(uri)}: no answer ({cause_of(error)})."
                ) from None
            if (waited_s := time.monotonic() - start) >= patience_s:
                raise final or StorageError(
                    f"{redact(uri)}: the store kept failing for {waited_s:.0f} s "
                    f"({cause_of(error)}). Check that it is up, and AWS_ENDPOINT_URL for S3."
                ) from None
            time.sleep(pause_s * _jitter.uniform(0.5, 1.5))
            pause_s = min(2 * pause_s, 3.0)
        else:
            if is_remote(uri):
                expect_outages()
            return result


def concurrently(request: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map`, with several requests in flight. Items are taken a batch at a time."""
    items = iter(items)
    with ThreadPoolExecutor(_CONNECTIONS) as pool:
        while batch := list(itertools.islice(items, 16 * _CONNECTIONS)):
            yield from pool.map(request, batch)


def _remote(uri: Uri, request: Callable[[Any, str], T]) -> T:
    return attempt(uri, lambda: request(*filesystem(uri)))


def check_reachable(uri: Uri) -> None:
    """Fail now, with the cause, if the store, the bucket or the credentials are wrong."""
    if is_s3(uri):
        bucket, _, key = filesystem(uri)[1].partition("/")
        _remote(
            uri, lambda s3, _: s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
        )


def check_unused(uri: Uri) -> None:
    """For an output that must replace nothing. An empty folder will do."""
    check_reachable(uri)
    if exists(uri) and (not is_folder(uri) or list_names(uri)):
        raise ConfigError(f"{redact(uri)}: exists already. Choose another --out.")


def _kind(uri: Uri) -> str | None:
    if not is_remote(uri):
        path = local_path(uri)
        return attempt(
            uri, lambda: "directory" if path.is_dir() else "file" if path.exists() else None
        )
    try:
        return _remote(uri, lambda fs, path: str(fs.info(path)["type"]))
    except NotFoundError:
        if is_s3(uri) and "/" not in filesystem(uri)[1]:
            check_reachable(uri)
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
    # One request: s3fs would ask for the size first, and might join parts of two versions.
    options = {"max_concurrency": 1} if is_s3(uri) else {}
    return _remote(uri, lambda fs, path: bytes(fs.cat_file(path, **options)))


def open_file(uri: Uri) -> BinaryIO:
    """A seekable file for reading parts of a large object. Its reads are retried too."""
    if not is_remote(uri):
        return attempt(uri, lambda: local_path(uri).open("rb"))
    file = _remote(uri, lambda fs, path: fs.open(path, "rb", block_size=2**20))
    if fetch := getattr(getattr(file, "cache", None), "fetcher", None):
        file.cache.fetcher = lambda start, end: attempt(uri, lambda: fetch(start, end))
    return file


def presign(uri: Uri, seconds: int) -> str:
    """A link with which anyone can read this one object for a while."""
    if not is_s3(uri):
        raise StorageError(f"{redact(uri)}: only objects on S3 have presigned links.")
    return _remote(uri, lambda s3, path: str(s3.url(path, expires=seconds)))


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


def _create_remote(fs: Any, path: str, content: bytes) -> None:
    try:
        # A chunk of S3's largest single request: Ceph ignores the condition on a multipart upload.
        fs.pipe_file(path, content, mode="create", chunksize=5 * 2**30)
    except OSError as error:
        # s3fs recognises only AWS's own wording of this answer.
        if answer_behind(error)[0] == 412:
            raise FileExistsError(path) from None
        raise


def create(uri: Uri, content: bytes) -> bool:
    """Write only if nothing is there. False if `uri` already holds something else."""
    try:
        if is_remote(uri):
            _remote(uri, lambda fs, path: _create_remote(fs, path, content))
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
    names = {path.rstrip("/").rpartition("/")[2] for path in paths}
    return sorted(name for name in names if not _PARTIAL.fullmatch(name))


def _objects(uri: Uri) -> dict[str, int]:
    """Sizes by relative path. On S3 these include the empty keys that consoles make for folders."""
    if not is_s3(uri):
        root = filesystem(uri)[1].rstrip("/") + "/"
        found = _remote(uri, lambda fs, path: fs.find(path, detail=True)).items()
        return {p.removeprefix(root): int(i["size"]) for p, i in found if p.startswith(root)}
    bucket, _, prefix = f"{filesystem(uri)[1]}/".partition("/")
    sizes: dict[str, int] = {}
    query = {"Bucket": bucket, "Prefix": prefix}
    while True:
        page = _remote(uri, lambda s3, _: s3.call_s3("list_objects_v2", **query))
        sizes |= {entry["Key"][len(prefix) :]: entry["Size"] for entry in page.get("Contents", [])}
        if not page["IsTruncated"]:
            return sizes
        query["ContinuationToken"] = page["NextContinuationToken"]


def list_files(uri: Uri) -> dict[str, int]:
    """Size of every file below the folder `uri`, by sorted relative path. Links are followed."""

    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            raise StorageError(f"{error.filename}: cannot be listed ({cause_of(error)}).")

    def walk() -> dict[str, int]:
        root, found, seen = local_path(uri), {}, set()
        for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
            seen.add(os.path.realpath(folder))
            subfolders[:] = sorted(
                s for s in subfolders if os.path.realpath(Path(folder, s)) not in seen
            )
            for path in (Path(folder, name) for name in names if not _PARTIAL.fullmatch(name)):
                found[path.relative_to(root).as_posix()] = (
                    path.stat().st_size if path.exists() else 0
                )
        return found

    found = _objects(uri) if is_remote(uri) else attempt(uri, walk)
    return {name: found[name] for name in sorted(found) if name and name[-1] != "/"}


def remove(uri: Uri) -> None:
    """Delete a file, or a folder with all it holds. A missing one is no error."""
    kind = _kind(uri)
    if not is_remote(uri):
        local = local_path(uri)
        if kind == "directory" and not local.is_symlink():
            attempt(uri, lambda: shutil.rmtree(local))
        else:
            attempt(uri, lambda: local.unlink(missing_ok=True))
    elif kind == "file":
        _remote(uri, lambda fs, path: fs.rm_file(path))
    elif kind == "directory":
        for name in _objects(uri):
            _remove_object(uri, name)


def _remove_object(folder: Uri, name: str) -> None:
    def remove_key(s3: Any, path: str) -> None:
        # rm_file would drop the closing slash of a folder's key.
        bucket, _, key = f"{path}/{name}".partition("/")
        s3.call_s3("delete_object", Bucket=bucket, Key=key)

    if is_s3(folder):
        _remote(folder, remove_key)
    else:
        _remote(join(folder, name), lambda fs, path: fs.rm_file(path))
