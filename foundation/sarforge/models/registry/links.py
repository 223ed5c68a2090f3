"""Presigned links: one zip of a version, for a team without credentials.

The zip is named by the model's digest, so a link says what it must deliver and finds it in the
cache after it has expired.
"""

import io
import re
import zipfile

from sarforge import storage
from sarforge.errors import ModelError, StorageError
from sarforge.models.registry.cache import cached
from sarforge.models.registry.release import FILES, Release, checksum, digest_of
from sarforge.models.registry.store import Registry

MAX_HOURS = 7 * 24  # of an S3 signature
_LINK = re.compile(r"https?://[^?]+/archives/([0-9a-f]{64})\.zip(\?.*)?")


def is_link(text: str) -> bool:
    """Whether a reference is a link that `share` made."""
    return _LINK.fullmatch(text) is not None


def share(registry: Registry, release: Release, hours: float) -> str:
    """A link that gives this version to anyone who has it, for `hours`."""
    if not storage.is_s3(registry.uri):
        raise ModelError(
            f"{registry}: only a registry on S3 can make links. "
            f"`sarforge models pull {release.ref} --out FOLDER` makes a copy to send."
        )
    if not 0 < hours <= MAX_HOURS:
        raise ModelError(f"--hours: a link lasts more than 0 and at most {MAX_HOURS} hours.")
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for file in FILES:
            entry = zipfile.ZipInfo(file)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, registry.read_file(release, file))
    uri = registry.path(release.name, "archives", f"{release.digest}.zip")
    storage.write_bytes(uri, content.getvalue())
    return storage.presign(uri, max(1, round(hours * 3600)))


def _unpack(content: bytes) -> dict[str, bytes] | None:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # Ours are not compressed, so none can grow past the size of the download.
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                return None
            return {file: archive.read(file) for file in FILES}
    except (zipfile.BadZipFile, KeyError, EOFError, ValueError, RuntimeError):
        return None


def pull_link(link: str) -> str:
    """A local checkpoint folder."""
    match, label = _LINK.fullmatch(link), storage.redact(link)
    assert match is not None

    def download() -> dict[str, bytes]:
        try:
            files = _unpack(storage.read_bytes(link))
        except StorageError as error:
            cause = str(error).removesuffix(" Check your credentials.")
            raise ModelError(
                f"{cause} The link may have expired, or been cut: put it in quotes, "
                "or ask for a new one."
            ) from None
        if files is None or digest_of({f: checksum(c) for f, c in files.items()}) != match[1]:
            raise ModelError(f"{label}: the download is corrupt. Try again, or ask for a new link.")
        return files

    return cached(match[1], label, download)
