"""How URIs are spelled. Nothing here touches a store; `sarforge.storage` offers it all."""

import os
import re
from pathlib import Path

from sarforge.errors import StorageError

Uri = str | os.PathLike[str]

_SCHEME = re.compile(r"^([A-Za-z][A-Za-z0-9+.-]+)://")
_S3 = re.compile(r"^s3a?://", re.IGNORECASE)
# A password may hold "/" (AWS secrets do) or "@". A port is not a password.
_USER = re.compile(r"^([^/]+//)(?:[^/@:\[]*:(?!\d{1,5}/)[^@]*@|[^/@]*@)(?:[^/@]*@)*")


def is_remote(uri: Uri) -> bool:
    """False for a path and for `file://`."""
    match = _SCHEME.match(os.fspath(uri))
    return match is not None and match[1] != "file"


def is_s3(uri: Uri) -> bool:
    """True for `s3://` and `s3a://`."""
    return _S3.match(os.fspath(uri)) is not None


def is_link(uri: Uri) -> bool:
    """True for `http://` and `https://`."""
    return os.fspath(uri).startswith(("http://", "https://"))


def local_path(uri: Uri) -> Path:
    """The path of a URI that is not remote, with `~` expanded."""
    text = os.fspath(uri).removeprefix("file://")
    if lost := re.match(r"(s3|gs|https?):/(?!/)(.*)", text):
        meant = redact(f"{lost[1]}://{lost[2]}")
        raise StorageError(f"{meant}: one slash of :// is missing. Give a URI as text, not a Path.")
    # Path.expanduser fails on a name such as "~$table.xlsx".
    return Path(os.path.expanduser(text))  # noqa: PTH111


def absolute(uri: Uri) -> str:
    """A spelling that means the same in a process with another working directory."""
    return os.fspath(uri).rstrip("/") if is_remote(uri) else str(local_path(uri).absolute())


def join(uri: Uri, *parts: str) -> str:
    """The URI of something below the folder `uri`."""
    return "/".join([(os.fspath(uri) or ".").rstrip("/"), *parts])


def redact(uri: Uri) -> str:
    """The URI without a password or signature, for logs, saved configs and model cards."""
    text = os.fspath(uri)
    if not is_remote(text):
        return text
    text = _USER.sub(r"\1", text)
    is_signed = text.lower().startswith("http") or re.search(r"[?&]sig=", text)
    return re.sub(r"\?.*?(#/[^/]+)?$", r"\1", text, flags=re.DOTALL) if is_signed else text
