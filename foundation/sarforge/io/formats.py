"""The table of formats. A file's content chooses its reader, never its extension."""

import codecs
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

from sarforge.errors import naming_missing_libraries
from sarforge.io.containers.source import RESTORE, Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.scene import Scene

_TEXT_BYTES = 4096
_TIFF = rb"II[*+]\0|MM\0[*+]"
_ZARR_INDEX = r"\.zgroup|\.zarray|zarr\.json"


class Format(NamedTuple):
    """A reader, and the test of whether a file is for it."""

    reader: str
    """A module below `sarforge.io`."""
    recognises: Callable[[Source], bool]
    index_name: str | None = None
    """For a product that is a folder: a pattern for the path in it of the file describing it."""


class Unread(NamedTuple):
    """A format that is known by name, so that it is never called damaged."""

    name: str
    recognises: Callable[[Source], bool]
    fix: str = "Convert it to GeoTIFF, with SNAP or `gdal_translate`."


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


def _named(pattern: str) -> Callable[[Source], bool]:
    return lambda source: re.fullmatch(pattern, source.name, re.IGNORECASE) is not None


def _is_tar_or_gzip(source: Source) -> bool:
    """Of a product: a shard of samples is a tar too, and anything may be gzipped."""
    head = source.head
    if head.startswith(b"\x1f\x8b"):
        try:
            head = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, _TEXT_BYTES)
        except zlib.error:
            return False
        if re.match(_TIFF, head):
            return True
    return head[257:262] == b"ustar" and not re.match(rb"[0-9a-f]{16,}[\w-]*\.json\0", head)


def is_stac(source: Source) -> bool:
    """Whether a file starts as a STAC document does."""
    is_json = source.head[:_TEXT_BYTES].lstrip(codecs.BOM_UTF8 + b" \t\r\n").startswith(b"{")
    return is_json and b'"stac_version"' in source.head


_IS_ENVI = _described_by(".hdr", b"ENVI", replacing=True)
# In order: signatures, then text, then raw pixels that only a sidecar explains.
FORMATS = (
    Format("readers.npy", _starts(rb"\x93NUMPY")),
    Format(
        "readers.picture", _starts(rb"\xff\xd8\xff|\x89PNG\r\n|BM.{4}\0{4}.{4}[\x0c-\x7c]\0{3}")
    ),
    Format("readers.tiff", _starts(_TIFF)),
    Format("readers.phoenix", _starts(rb"\s*\[PhoenixHeaderVer")),
    Format("readers.hdf5", _starts(rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n")),
    Format("readers.netcdf", _starts(rb"CDF[\x01\x02\x05]")),
    Format("readers.matlab", _starts(rb"MATLAB 5")),
    Format("readers.nitf", _starts(rb"NITF02|NSIF01")),
    Format("readers.cosar", _starts(rb".{28}CSAR")),
    Format("packed", _starts(rb"PK\x03\x04")),
    Format("packed", _is_tar_or_gzip),
    Format("readers.vrt", _holds(b"<VRTDataset")),
    Format("readers.dimap", _holds(b"BEAM-DATAMODEL")),
    Format("readers.zarr_store", _named(_ZARR_INDEX), _ZARR_INDEX),
    Format("readers.stac", is_stac),
    Format("missions.sentinel1", _holds(b"safe/sentinel-1"), r"manifest\.safe"),
    Format("missions.radarsat", _holds(b"rs2/prod/"), r"product\.xml"),
    Format("missions.radarsat", _holds(b"rcmGsProductSchema"), r"metadata/product\.xml"),
    Format("missions.radarsat", _holds(b"rcm_prod_manifest"), r"manifest\.safe"),
    Format("missions.terrasarx", _holds(b"<level1Product"), r"(TSX|TDX|PAZ)1_SAR_[^/]*\.xml"),
    Format("readers.polsarpro", _holds(b"PolarCase"), r"config\.txt"),
    Format("readers.envi", _IS_ENVI),
    Format("readers.polsarpro", _IS_ENVI, r"[CT]11\.(bin|img)|s(11|22)\.bin"),
    Format("readers.isce", _described_by(".xml", b"<imageFile")),
    Format("readers.vrt", _described_by(".vrt", b"<VRTDataset")),
)
_UNPACK = "Unpack it."
UNREAD = (
    Unread(
        "a CEOS product (ALOS, ERS, JERS, RADARSAT-1)",
        _starts(rb".{16}CEOS|\0{3}\x01.\xc0\x12\x12"),
    ),
    Unread("an ALOS product in CEOS format", _named(r"(VOL|LED|TRL|IMG-[HV]{2})-AL(OS|PSR)[^/]*")),
    Unread("an Envisat or ERS product in N1 format", _starts(rb'PRODUCT="(ASA|SAR)_')),
    Unread("CPHD phase history", _starts(rb"CPHD/"), "Use the SICD that was formed from it."),
    Unread("Sandia's GFF", _starts(rb"GSATIMG"), "Convert it to SICD, with sarpy."),
    Unread("a SAOCOM product", _named(r".*\.xemt")),
    Unread("Gaofen-3 metadata", _named(r"GF3.*\.meta\.xml"), "Name the TIFFs beside it."),
    Unread("a UAVSAR annotation", _named(r".*\.ann"), "Write ENVI headers for its rasters."),
    Unread("a GAMMA parameter file", _holds(b"range_samples:"), "Convert with data2geotiff."),
    Unread("a GAMMA raster", _described_by(".par", b"range_samples"), "Convert with data2geotiff."),
    Unread("JPEG 2000", _starts(rb"\0{3}\x0cjP  ")),
    Unread("HDF4", _starts(rb"\x0e\x03\x13\x01")),
    Unread("ERDAS Imagine", _starts(rb"EHFA_HEADER_TAG")),
    Unread("a 7z or RAR archive", _starts(rb"7z\xbc\xaf|Rar!\x1a"), _UNPACK),
    Unread("bzip2, xz or zstd", _starts(rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd"), _UNPACK),
)


def recognise(source: Source) -> Format | None:
    """The first format that claims the file, if any."""
    return next((entry for entry in FORMATS if entry.recognises(source)), None)


def unread_format(source: Source) -> str | None:
    """What the file is and what to do, if it is in a known format that has no reader."""
    known = next((entry for entry in UNREAD if entry.recognises(source)), None)
    return known and f"{known.name}, which SARForge does not read. {known.fix}"


def folder_product(path: str, source_of: Callable[[str], Source]) -> tuple[str, Format] | None:
    """The folder and format of the product that the file at `path` describes, if any."""
    for entry in FORMATS:
        named = entry.index_name and re.search(f"(^|/)({entry.index_name})$", path, re.IGNORECASE)
        if named and entry.recognises(source_of(path)):
            return path[: named.start()], entry
    return None


def open_file(source: Source, options: ReadOptions, entry: Format | None = None) -> list[Scene]:
    """The scenes of a file, by the reader of `entry` or else the one that recognises it."""
    if not source.head:
        raise source.error(f"the file is empty. {RESTORE}")
    if (entry := entry or recognise(source)) is None:
        if known := unread_format(source):
            raise source.error(f"is {known}")
        raise source.error(
            "not in a format that SARForge reads, or damaged at its start. "
            "Raw pixels need an ENVI .hdr, an ISCE .xml or a .vrt beside them."
        )
    with naming_missing_libraries(source):
        reader = import_module(f"sarforge.io.{entry.reader}")
    with source.parsing():
        return list(reader.open_scenes(source, options))


def open_group(group: Source, files: Sequence[Source], options: ReadOptions) -> list[Scene]:
    """A file for each polarisation. Files that turn out not to be one image stay separate."""

    def open_all(options: ReadOptions) -> list[Scene]:
        return [scene for file in files for scene in open_file(file, options)]

    by_part: dict[str, list[Scene]] = {}
    for scene in channels.of_one_kind(open_all, options):
        by_part.setdefault(scene.part, []).append(scene)
    if all(map(channels.can_stack, by_part.values())):
        return [channels.stack(group, layers, options) for layers in by_part.values()]
    return [
        replace(scene, source=str(group), part="-".join(filter(None, [scene.part, file.name])))
        for file in files
        for scene in open_file(file, options)
    ]
