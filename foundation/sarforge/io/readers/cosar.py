"""A COSAR file on its own, without its product's annotation."""

from sarforge.io.containers.cosar_file import open_bands as open_bands
from sarforge.io.containers.source import Source
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.scene import Scene


def open_scenes(source: Source, options: ReadOptions) -> list[Scene]:
    """Its one complex image."""
    facts = {"sensor": "terrasar-x", "range_axis": "cols"}
    return [make_scene(source, "COSAR", open_bands(source), options, None, **facts)]
