"""COSMO-SkyMed HDF5, of both generations. KOMPSAT-5 uses the same layout."""

import re
from dataclasses import replace

from sarforge.io.containers.hdf5_file import Hdf5File, as_text
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

_SENSORS = {"CSK": "cosmo-skymed", "CSG": "cosmo-skymed-sg", "KMPS": "kompsat-5"}


def from_hdf5(file: Hdf5File, options: ReadOptions) -> list[Scene]:
    """Groups S01, S02, ... are the channels of one image if their polarisations differ."""
    attributes = file.root.attrs
    if "Mission ID" not in attributes:
        return []
    groups = [name for name in file.names("") if re.fullmatch(r"S\d\d", name)]
    paths = [f"{group}/{name}" for group in groups for name in ("SBI", "IMG")] + ["MBI", "IMG"]
    scenes = []
    for path in (path for path in paths if file.find(path) is not None):
        group = path.rpartition("/")[0]
        labels = [attributes, *(file.find(name).attrs for name in ([group] if group else groups))]
        names = [a[key] for a in labels for key in ("Polarisation", "Polarization") if key in a]
        bands = file.bands(path)
        scene = make_scene(
            file.source,
            "COSMO-SkyMed",
            bands,
            options,
            "complex" if bands.shape[0] == 2 else "amplitude",
            part=group,
            range_axis=None if "Map Projection False East-North" in attributes else "cols",
            sensor=_SENSORS.get(as_text(attributes["Mission ID"])),
            polarisations=standard_name(as_text(names[-1])) if names else (),
            metadata={"product_type": as_text(attributes.get("Product Type", ""))},
        )
        scenes.append(scene)
    if len(scenes) == 1 or (scenes and channels.can_stack(scenes)):
        return [replace(channels.stack(file.source, scenes, options), part="")]
    return scenes
