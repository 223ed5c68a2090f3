"""NISAR's RSLC layout, which UAVSAR and ALOS products also come in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sarforge.io.containers.hdf5_file import Hdf5File
from sarforge.io.containers.source import RESTORE
from sarforge.io.image import Window
from sarforge.io.options import ReadOptions
from sarforge.io.pixels import channels
from sarforge.io.pixels.interpret import make_scene, sensor_name
from sarforge.io.polarisation import POLARISATIONS
from sarforge.io.scene import Scene


def _valid_samples(file: Hdf5File, group: str, rows: int) -> Callable[[Window], np.ndarray] | None:
    """Each sub-swath gives, for each line, its first valid sample and the one after its last."""
    names = [name for name in file.names(group) if name.startswith("validSamplesSubSwath")]
    tables = [file.values(f"{group}/{name}") for name in names]
    # Crops keep the uncropped table, and converted products may leave every range empty.
    tables = [table for table in tables if table.shape == (rows, 2)]
    tables = [table for table in tables if (table[:, 1] > table[:, 0]).any()]

    def valid(window: Window) -> np.ndarray:
        cols = np.arange(window.col, window.col + window.cols)
        limits = (table[window.slices[0]] for table in tables)
        return np.asarray(np.any([(cols >= t[:, :1]) & (cols < t[:, 1:]) for t in limits], axis=0))

    return valid if tables else None


def from_hdf5(file: Hdf5File, options: ReadOptions) -> list[Scene]:
    """The main band, unless `part` names another: frequency B is a narrow side band."""
    groups = {
        frequency: f"{swaths}/{frequency}"
        for radar in ("SSAR", "LSAR")
        for swaths in (f"science/{radar}/SLC/swaths", f"science/{radar}/RSLC/swaths")
        for frequency in file.names(swaths)
        if frequency.startswith("frequency")
    }
    if not groups:
        return []
    source = file.source
    chosen = [name for name in groups if channels.is_within(name, options.part)]
    if options.part and not chosen and len(groups) > 1:
        raise channels.no_such_part(source, options.part, list(groups))
    frequency = min(chosen or groups)
    group = groups[frequency]
    mission = file.text("/".join([*group.split("/")[:2], "identification/missionId"]))
    layers = []
    # listOfPolarizations may name channels that the file does not hold.
    for name in (name for name in file.names(group) if name in POLARISATIONS):
        bands = file.bands(f"{group}/{name}")
        bands = replace(bands, valid=_valid_samples(file, group, bands.shape[1]))
        if others := sorted(set(groups) - {frequency}):
            bands = bands.noting(f"Read {frequency}; --part {others[0]} reads the other band.")
        facts = {"polarisations": (name,), "sensor": sensor_name(mission), "range_axis": "cols"}
        layers.append(make_scene(source, "NISAR RSLC", bands, options, "complex", **facts))
    if not layers:
        raise source.error(f"damaged: {group} holds no image. {RESTORE}")
    return [channels.stack(source, layers, options)]
