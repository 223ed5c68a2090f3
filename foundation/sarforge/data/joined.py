"""Cutting amplitude patches for a network that joins channels. Imports neither torch nor Ray."""

import json
from typing import Any

import numpy as np

from sarforge.data.channels import canonical_order
from sarforge.data.patches import Block, PatchFormat, Placing, stored_planes, two_channels
from sarforge.data.shards.sample import from_npy
from sarforge.data.shards.tar import Members

TEACHER_STRIDE = 8
_FLOOR = 0.1
"""Of the level. As in `LogScaling`, it keeps the logarithm of a zero finite."""


def _channels(names: tuple[str, ...], count: int, most: int, draw: int) -> list[int]:
    """All of them in their canonical order, or a random run of `most`."""
    first = draw % max(1, count - most + 1)
    return canonical_order(names, count)[first : first + most]


def _halved(amplitude: np.ndarray) -> np.ndarray:
    """The geometric mean of each 2×2 levelled pixels, which is the mean of their log image."""
    lifted = amplitude + _FLOOR
    pairs = np.sqrt(lifted[::2] * lifted[1::2])
    return np.maximum(np.sqrt(pairs[:, ::2] * pairs[:, 1::2]) - _FLOOR, 0)


def _cut(
    members: Members, format: PatchFormat, draws: list[int], widest: int
) -> tuple[list[np.ndarray], dict[str, Any], Placing]:
    """Each chosen channel's stored amplitude; the sample's description, with the `gain` that levels
    it; and where it was cut. The side is `widest` if the sample has room, and else the patch's.
    """
    description = json.loads(str(members["json"], "utf-8"))
    planes, sensor = stored_planes(members), description["sensor"]
    is_look, (choice, chance) = sensor in format.looks, divmod(draws[2], 1024)
    is_taught, room = "teacher.npy" in members, min(planes.shape[2:])
    can_halve = not is_look and not is_taught and room >= 2 * format.patch
    factor = 2 if can_halve and chance < 1024 * format.halved_share else 1
    side = factor * (widest if room >= factor * widest else format.patch)
    if is_taught:
        cells = ((length - side) // TEACHER_STRIDE + 1 for length in planes.shape[2:])
        draws = [TEACHER_STRIDE * (draw % n) for draw, n in zip(draws, cells, strict=False)]
    placing = Placing.of(members, planes.shape[2:], side, format, description["is_chip"], draws)
    gain = description["scale"] * float(np.float32(1 / format.levels[sensor]))
    if is_look:
        channels = two_channels(len(planes), choice)
    else:
        names = tuple(description["polarisations"])
        channels = _channels(names, len(planes), format.channels, choice)
    amplitudes = []
    for stored in channels:
        amplitude, *quadrature = map(placing.cut, planes[stored])
        if quadrature:
            amplitude = np.hypot(amplitude, quadrature[0], dtype=np.float32)
        if factor == 2:
            amplitude = _halved(amplitude * np.float32(gain)) / np.float32(gain)
        amplitudes.append(amplitude)
    return amplitudes, description | {"gain": gain}, placing


def cut_for_teacher(
    members: Members, format: PatchFormat, draws: list[int], context: int
) -> np.ndarray:
    """(channels, side, side) levelled amplitude: a patch with `context`, if there is room."""
    amplitudes, description, _ = _cut(members, format, draws, context)
    return np.stack(amplitudes).astype(np.float32) * np.float32(description["gain"])


def cut_joined(
    members: Members, format: PatchFormat, draws: list[int], block: Block, row: int
) -> str:
    """As `cut_patch`, for a `joined` format. Channels are repeated to fill the row.

    A sample of looks gives two of them. Any other gives its channels together, and may be halved.
    One with a teacher's map is cut along the map's cells.
    """
    amplitudes, description, placing = _cut(members, format, draws, format.patch)
    pixels = block["pixels"][row, ..., 0]
    for slot, amplitude in enumerate(amplitudes):
        pixels[slot :: len(amplitudes)] = amplitude.astype(np.float16, copy=False)
    block["gain"][row] = description["gain"]
    block["is_look"][row] = description["sensor"] in format.looks
    block["is_complex"][row], block["azimuth_axis"][row] = False, -1
    if "teacher" in block and "teacher.npy" in members:
        cells = (slice(s.start // TEACHER_STRIDE, s.stop // TEACHER_STRIDE) for s in placing.source)
        block["teacher"][row] = from_npy(members["teacher.npy"])[:, *cells]
    return description["sensor"]
