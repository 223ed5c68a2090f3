"""The table of formats. A file's content chooses its reader, never its extension."""

import re
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.options import ReadOptions
from sarforge.io.scene import Scene

_TEXT_BYTES = 4096


class Format(NamedTuple):
    reader: str
    """A module below `sarforge.io`."""
    recognises: Callable[[Source], bool]
    index_name: str | None = None
    """For a product that is a folder: a pattern for the name of the file that describes it."""


def _starts(pattern: bytes) -> Callable[[Source], bool]:
    magic = re.compile(pattern, re.DOTALL)
    return lambda source: magic.match(source.head, 0, _TEXT_BYTES) is not None


def _holds(text: bytes) -> Callable[[Source], bool]:
    """In UTF-8 or UTF-16, near the start of a text file."""
    return lambda source: text in source.head[:_TEXT_BYTES].replace(b"\0", b"")


def _described_by(suffix: str, text: bytes, replacing: bool = False) -> Callable[[Source], bool]:
    def recognises(source: Source) -> bool:
        sidecar = source.sidecar(suffix, replacing=replacing)
        return sidecar is not None and _holds(text)(sidecar)

    return recognises


# In order: signatures, then text, then raw pixels that only a sidecar explains.
FORMATS = (
    Format("readers.npy", _starts(rb"\x93NUMPY")),
    Format(
        "readers.picture", _starts(rb"\xff\xd8\xff|\x89PNG\r\n|BM.{4}\0{4}.{4}[\x0c-\x7c]\0{3}")
    ),
    Format("readers.tiff", _starts(rb"II[*+]\0|MM\0[*+]")),
    Format("readers.phoenix", _starts(rb"\s*\[PhoenixHeaderVer")),
    Format("readers.hdf5", _starts(rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n")),
    Format("readers.matlab", _starts(rb"MATLAB 5")),
    Format("readers.sicd", _starts(rb"NITF02|NSIF01")),
    Format("readers.cosar", _starts(rb".{28}CSAR")),
    Format("readers.zipped", _starts(rb"PK\x03\x04")),
    Format("readers.vrt", _holds(b"<VRTDataset")),
    Format("missions.sentinel1", _holds(b"safe/sentinel-1"), r"manifest\.safe"),
    Format("missions.radarsat2", _holds(b"rs2/prod/"), r"product\.xml"),
    Format("missions.terrasarx", _holds(b"<level1Product"), r"(TSX|TDX|PAZ)1_SAR_.*\.xml"),
    Format("readers.polsarpro", _holds(b"PolarCase"), r"config\.txt"),
    Format("readers.envi", _described_by(".hdr", b"ENVI", replacing=True)),
    Format("readers.isce", _described_by(".xml", b"<imageFile")),
    Format("readers.vrt", _described_by(".vrt", b"<VRTDataset")),
)


def recognise(source: Source) -> Format | None:
    return next((entry for entry in FORMATS if entry.recognises(source)), None)


def folder_format(source: Source) -> Format | None:
    """The format of the folder product that `source` describes, if it describes one."""
    for entry in FORMATS:
        named = entry.index_name and re.fullmatch(entry.index_name, source.name, re.IGNORECASE)
        if named and entry.recognises(source):
            return entry
    return None


def open_file(source: Source, options: ReadOptions) -> list[Scene]:
    if not source.head:
        raise source.error(f"the file is empty. {RESTORE}")
    if (entry := recognise(source)) is None:
        raise source.error(
            "not in a format that SARForge reads, or damaged at its start. "
            "Raw pixels need an ENVI .hdr, an ISCE .xml or a .vrt beside them."
        )
    reader = import_module(f"sarforge.io.{entry.reader}")
    with source.parsing():
        return list(reader.open_scenes(source, options))
