"""Writing one shard, and reading it back verified against the manifest."""

import hashlib
import io
import tarfile
import zlib
from collections.abc import Sequence

import numpy as np

from sarforge import storage
from sarforge.data.shards.manifest import ShardInfo
from sarforge.data.shards.sample import Sample, decode, encode
from sarforge.errors import DataError, NotFoundError

_BLOCK = 512
Members = dict[str, memoryview]


class BadShardError(DataError):
    """A shard is missing, or is not the file that the manifest describes."""


def write_shard(root: storage.Uri, path: str, samples: Sequence[Sample]) -> ShardInfo:
    """Write samples of one sensor, all with the same layers. Equal samples give equal bytes."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for sample in samples:
            for extension, member in encode(sample).items():
                header = tarfile.TarInfo(f"{sample.id}.{extension}")
                header.size = len(member)
                tar.addfile(header, io.BytesIO(member))
    content = buffer.getvalue()
    storage.write_bytes(storage.join(root, path), content)
    return ShardInfo(
        path=path,
        sensor=samples[0].sensor,
        samples=len(samples),
        bytes=len(content),
        sha256=hashlib.sha256(content).hexdigest(),
        layers=samples[0].layers,
        crc32=zlib.crc32(content),
    )


def _fetch(uri: str) -> memoryview:
    if storage.is_remote(uri):
        return memoryview(storage.read_bytes(uri))
    # NumPy asks for huge pages. Faulting in small ones can cost more than the read itself.
    with storage.open_file(uri) as file:
        return storage.attempt(uri, lambda: np.fromfile(file, np.uint8)).data.toreadonly()


def _split(content: memoryview) -> dict[str, Members]:
    """Members by sample, as views. `tarfile` would spend longer on headers than we on pixels."""
    samples: dict[str, Members] = {}
    offset = 0
    while offset < len(content) and content[offset]:
        header = content[offset : offset + _BLOCK].tobytes()
        name, size = header[:100].partition(b"\0")[0].decode(), int(header[124:135], 8)
        sample_id, _, extension = name.partition(".")
        offset += _BLOCK
        samples.setdefault(sample_id, {})[extension] = content[offset : offset + size]
        offset += -(-size // _BLOCK) * _BLOCK
    return samples


def read_members(
    root: storage.Uri, shard: ShardInfo, quick: bool = False
) -> list[tuple[str, Members]]:
    """Each sample's id and undecoded members, in stored order.

    With `quick`, a matching CRC spares the shard its SHA-256.
    """
    uri = storage.join(root, shard.path)

    def bad(cause: str) -> BadShardError:
        return BadShardError(f"{storage.redact(uri)}: {cause}. Restore the shard, or ingest again.")

    try:
        content = _fetch(uri)
    except NotFoundError:
        raise bad("missing") from None
    if len(content) != shard.bytes:
        change = "truncated" if len(content) < shard.bytes else "altered"
        raise bad(f"{change}: it has {len(content):,} bytes and the manifest says {shard.bytes:,}")
    crc_matches = quick and shard.crc32 is not None and zlib.crc32(content) == shard.crc32
    if not crc_matches and hashlib.sha256(content).hexdigest() != shard.sha256:
        raise bad("altered: its checksum differs from the manifest's")
    samples = _split(content)
    if len(samples) != shard.samples:
        raise bad(f"it holds {len(samples)} samples and the manifest says {shard.samples}")
    return list(samples.items())


def read_shard(root: storage.Uri, shard: ShardInfo) -> list[Sample]:
    """Every sample, decoded, once the shard is verified."""
    return [decode(*sample) for sample in read_members(root, shard)]


def read_first(root: storage.Uri, shard: ShardInfo, count: int) -> list[Sample]:
    """A shard's first samples, for display. The rest is not fetched, so nothing is verified."""
    uri = storage.join(root, shard.path)

    def read() -> list[Sample]:
        samples: dict[str, dict[str, bytes]] = {}
        try:
            with storage.open_file(uri) as file, tarfile.open(fileobj=file, mode="r:") as tar:
                for member in tar:
                    sample_id, _, extension = member.name.partition(".")
                    if sample_id not in samples and len(samples) == count:
                        break
                    if content := tar.extractfile(member):
                        samples.setdefault(sample_id, {})[extension] = content.read()
            return [decode(*sample) for sample in samples.items()]
        except (tarfile.TarError, ValueError, KeyError, TypeError):
            return []

    if samples := storage.attempt(uri, read):
        return samples
    raise BadShardError(f"{storage.redact(uri)}: damaged. Restore the shard, or ingest again.")
