"""Cutting amplitude patches for a network that joins channels. Imports neither torch nor Ray."""

import json

import numpy as np

from sarforge.data.channels import canonical_order
from sarforge.data.patches import Block, PatchFormat, Placing, stored_planes, two_channels
from sarforge.data.shards.sample import from_npy
from sarforge.data.shards.tar import Members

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


def cut_joined(
    members: Members, format: PatchFormat, draws: list[int], block: Block, row: int
) -> str:
    """As `cut_patch`, for a `joined` format. Channels are repeated to fill the row.

    A sample of looks gives two of them. Any other gives its channels together, and may be halved.
    """
    description = json.loads(str(members["json"], "utf-8"))
    planes, sensor = stored_planes(members), description["sensor"]
    is_look, (choice, chance) = sensor in format.looks, divmod(draws[2], 1024)
    has_room = not is_look and min(planes.shape[2:]) >= 2 * format.patch
    is_halved = has_room and chance < 1024 * format.halved_share
    side = format.patch * (1 + is_halved)
    placing = Placing.of(members, planes.shape[2:], side, format, description["is_chip"], draws)
    gain = description["scale"] * float(np.float32(1 / format.levels[sensor]))
    if is_look:
        channels = two_channels(len(planes), choice)
    else:
        names = tuple(description["polarisations"])
        channels = _channels(names, len(planes), format.channels, choice)
    pixels = block["pixels"][row, ..., 0]
    for slot, stored in enumerate(channels):
        amplitude, *quadrature = map(placing.cut, planes[stored])
        if quadrature:
            amplitude = np.hypot(amplitude, quadrature[0], dtype=np.float32)
        if is_halved:
            amplitude = _halved(amplitude * np.float32(gain)) / np.float32(gain)
        pixels[slot :: len(channels)] = amplitude.astype(np.float16, copy=False)
    block["gain"][row], block["is_look"][row] = gain, is_look
    block["is_complex"][row], block["azimuth_axis"][row] = False, -1
    if "teacher" in block and "teacher.npy" in members:
        block["teacher"][row] = from_npy(members["teacher.npy"])
    return sensor
