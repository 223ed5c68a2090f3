"""All file and object I/O. A URI is a local path, `s3://bucket/key` or any fsspec URL.

Writes appear whole or not at all. Remote requests are retried through an outage, and every
failure becomes a `StorageError` that names the URI. S3 settings are in `buckets`.
"""

import itertools
import logging
import os
import random
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, BinaryIO, TypeVar

from sarforge.errors import (
    ConfigError,
    NotFoundError,
    SarforgeError,
    StorageError,
    naming_missing_libraries,
)
from sarforge.storage import buckets, local, web
from sarforge.storage.failures import answer_behind, cause_of, final_error, is_credential_lapse
from sarforge.storage.failures import is_anonymous as is_anonymous
from sarforge.storage.uris import Uri, absolute, is_link, is_remote, is_s3, local_path, redact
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
_honours_conditions: dict[tuple[str, buckets.BucketSettings], bool] = {}
logger = logging.getLogger(__name__)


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
    with naming_missing_libraries(text):
        return buckets.client(os.getpid(), buckets.settings_for(text)), path


def worker_variables() -> dict[str, str]:
    """The storage settings that a job passes on to its workers. They hold no credentials."""
    patience = {name: os.environ[name] for name in [PATIENCE_VARIABLE] if name in os.environ}
    return buckets.public_variables() | patience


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
                buckets.client.cache_clear()  # a new client looks for credentials again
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
    """True for a file and for a folder."""
    return _kind(uri) is not None


def is_folder(uri: Uri) -> bool:
    """In an object store, a folder is a prefix that has objects."""
    return _kind(uri) == "directory"


def size(uri: Uri) -> int:
    """In bytes."""
    if (stated := _remote(uri, lambda fs, path: fs.size(path))) is None:
        raise StorageError(f"{redact(uri)}: its server does not state its size. Download it.")
    return int(stated)


def read_start(uri: Uri, count: int, is_ranged: bool = False) -> bytes:
    """Up to `count` bytes from the start. A web server need state no size, nor serve ranges.

    `is_ranged` asks it for no more than that, which suits the start of a large file.
    """
    if is_link(uri):
        return _remote(uri, lambda fs, url: web.start_of(fs, url, count, is_ranged))
    with open_file(uri) as file:
        return file.read(count)


def read_bytes(uri: Uri) -> bytes:
    """The whole file."""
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


def write_bytes(uri: Uri, content: bytes) -> None:
    """Write or replace a file, and make its folders."""
    if is_remote(uri):
        _remote(uri, lambda fs, path: fs.pipe_file(path, content))
    else:
        attempt(uri, lambda: local.write(local_path(uri), content, os.replace))


def _create_remote(fs: Any, path: str, content: bytes) -> None:
    try:
        # A chunk of S3's largest single request: Ceph ignores the condition on a multipart upload.
        fs.pipe_file(path, content, mode="create", chunksize=5 * 2**30)
    except OSError as error:
        # s3fs recognises only AWS's own wording of this answer.
        if answer_behind(error)[0] == 412:
            raise FileExistsError(path) from None
        raise


def _refuses_overwrites(folder: Uri, subject: Uri) -> bool:
    """Whether the second of two conditional writes to one scratch object fails, as it must."""
    scratch = join(folder, local.scratch_name())
    try:
        is_first = _create(scratch, b"first")
    except StorageError as error:  # the scratch object means nothing to the user
        raise type(error)(str(error).replace(redact(scratch), redact(subject))) from None
    try:
        return is_first and not _create(scratch, b"second")
    finally:
        with suppress(StorageError):  # a publisher may lack the right to delete
            remove(scratch)


def _ignores_conditions(folder: Uri) -> str:
    return (
        f"{redact(folder)}: this store ignores conditional writes (If-None-Match), so of two jobs "
        "that commit at the same moment, one can be lost. Run one at a time, or use another store."
    )


def check_conditional_writes(folder: Uri) -> None:
    """Raise unless the store can refuse to overwrite a file, as jobs that run at once need."""
    if not _refuses_overwrites(folder, folder):
        raise StorageError(_ignores_conditions(folder))


def create(uri: Uri, content: bytes) -> bool:
    """Write only if nothing is there. False if `uri` already holds something else.

    A bucket is tried first. One that ignores the condition gets a warning, and is looked at before
    and after each write, which leaves only a narrow race.
    """
    if not is_remote(uri):
        return _create(uri, content)
    store = buckets.bucket_of(uri), buckets.settings_for(uri)
    if store not in _honours_conditions:
        folder = absolute(uri).rpartition("/")[0]
        _honours_conditions[store] = _refuses_overwrites(folder, uri)
        if not _honours_conditions[store]:
            logger.warning("%s", _ignores_conditions(folder))
    if _honours_conditions[store]:
        return _create(uri, content)
    return (exists(uri) or _create(uri, content)) and read_bytes(uri) == content


def _create(uri: Uri, content: bytes) -> bool:
    try:
        if is_remote(uri):
            _remote(uri, lambda fs, path: _create_remote(fs, path, content))
        else:
            attempt(uri, lambda: local.write(local_path(uri), content, os.link))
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
    if is_remote(uri):
        found = _objects(uri)
    else:
        found = attempt(uri, lambda: local.sizes_below(local_path(uri)))
    leaves = ((name, name.rpartition("/")[2]) for name in sorted(found))
    return {name: found[name] for name, leaf in leaves if leaf and not _PARTIAL.fullmatch(leaf)}


def remove(uri: Uri) -> None:
    """Delete a file, or a folder with all it holds. A missing one is no error."""
    kind = _kind(uri)
    if not is_remote(uri):
        path = local_path(uri)
        if kind == "directory" and not path.is_symlink():
            attempt(uri, lambda: shutil.rmtree(path))
        else:
            attempt(uri, lambda: path.unlink(missing_ok=True))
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
