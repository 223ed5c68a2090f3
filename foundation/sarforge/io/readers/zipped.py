"""A zip: NumPy's .npz, or one product as its provider packs it."""

from dataclasses import replace
from functools import partial

from sarforge.io.containers.archive import Archive, Member
from sarforge.io.containers.source import Source
from sarforge.io.formats import folder_format, open_file
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.variables import Variable, open_variables
from sarforge.io.readers.npy import open_array, read_header
from sarforge.io.scene import Scene


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    if isinstance(source, Member):
        raise source.error("is a zip inside a zip. Unpack the outer one.")
    archive = Archive(source)
    members = {path: Member(archive, path) for path in archive.entries if "__MACOSX" not in path}
    indexes = [member for member in members.values() if folder_format(member)]
    if len(indexes) == 1:
        return [replace(scene, source=str(source)) for scene in open_file(indexes[0], options)]
    if not members or not all(path.endswith(".npy") and "/" not in path for path in members):
        raise source.error(
            "is a zip, but not of one SAFE, RADARSAT-2, TerraSAR-X or PolSARpro product. Unpack it."
        )
    variables = {
        path.removesuffix(".npy"): Variable(read_header(member).shape, partial(open_array, member))
        for path, member in members.items()
    }
    return [open_variables(source, "NumPy .npz", variables, options)]
