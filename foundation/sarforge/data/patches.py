"""Cutting training patches from stored samples. Imports neither torch nor Ray.

A patch gets what `sarforge.data.preprocess` gives an image at inference: its channels in the
model's order, its sensor's level, and reflected pixels at nodata. Ingest has done the rest.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sarforge.data.channels import Layout, order_as_in
from sarforge.data.shards.sample import UNLABELLED, from_npy
from sarforge.data.shards.tar import Members
from sarforge.io.nodata import filled

Block = dict[str, np.ndarray]
"""Columns by name, with a row for each patch. "valid" is left out if every pixel is."""
_AZIMUTH_AXES = {"cols": 0, "rows": 1, None: -1}
"""By the range axis."""


@dataclass(frozen=True)
class PatchFormat:
    """What every row of a block looks like."""

    patch: int
    crop: str
    """"random", "centre", or "chips" for the centre of a chip and a random part of a tile."""
    channels: int
    is_complex: bool
    """False if no sensor has phase, which halves the bytes moved."""
    layers: tuple[str, ...]
    levels: Mapping[str, float]
    paired: bool = False
    """The two `channels` are drawn at random, and differ if the sample has several."""
    layouts: tuple[Layout, ...] = ()
    """The order in which a network of several channels takes each set of polarisations."""
    range_axes: Mapping[str, str | None] = field(default_factory=dict)
    fill_nodata: bool = True


def empty_block(rows: int, format: PatchFormat) -> Block:
    plane = (rows, format.patch, format.patch)
    stack = (rows, format.channels, *plane[1:])
    block = {name: np.empty(rows, np.int64) for name in ("keys", "ids")}
    block["is_complex"] = np.empty(rows, bool)
    block["azimuth_axis"] = np.empty(rows, np.int8)
    block["pixels"] = np.empty((*stack, 1 + format.is_complex), np.float16)
    block["gain"] = np.empty(rows, np.float32)
    if "despeckled" in format.layers:
        block["despeckled"] = np.zeros(stack, np.float16)
        block["despeckled_gain"] = np.full(rows, np.nan, np.float32)
    if "mask" in format.layers:
        block["mask"] = np.full(plane, UNLABELLED, np.uint8)
    if "height" in format.layers:
        block["height"] = np.full(plane, np.nan, np.float32)
    return block


def _channels(format: PatchFormat, names: Layout, count: int, draw: int) -> list[int]:
    """A one-channel network gets a random one; a wider one gets them all, repeated to fill."""
    if format.paired:
        return [draw % count, (draw + 1 + draw // count % max(1, count - 1)) % count]
    if format.channels == 1:
        return [draw % count]
    order = order_as_in(format.layouts, names) or range(count)
    return [order[channel % count] for channel in range(format.channels)]


def cut_patch(
    members: Members, format: PatchFormat, draws: list[int], block: Block, row: int
) -> str:
    """Write a sample's patch into `row`, and return its sensor. `draws` are three whole numbers."""
    description: dict[str, Any] = json.loads(str(members["json"], "utf-8"))
    block["is_complex"][row] = is_complex = "iq.npy" in members
    planes = (
        from_npy(members["iq.npy"]) if is_complex else from_npy(members["amplitude.npy"])[:, None]
    )
    centred = format.crop == "centre" or (format.crop == "chips" and description["is_chip"])
    source, target, padding = [], [], []
    for side, draw in zip(planes.shape[2:], draws, strict=False):
        kept = min(side, format.patch)
        start = (side - kept) // 2 if centred else draw % (side - kept + 1)
        before = (format.patch - kept) // 2
        source.append(slice(start, start + kept))
        target.append(slice(before, before + kept))
        padding.append((before, format.patch - kept - before))
    is_small = min(planes.shape[2:]) < format.patch

    mirrored = None
    if format.fill_nodata and "valid.npy" in members:
        valid = from_npy(members["valid.npy"])
        mirrored = filled(np.arange(valid.size).reshape(valid.shape), valid)[tuple(source)]

    def patch_of(plane: np.ndarray) -> np.ndarray:
        patch = plane[source[0], source[1]] if mirrored is None else plane.take(mirrored)
        return np.pad(patch, padding, mode="reflect") if is_small else patch

    # Scales are powers of two, so folding the level into them changes no bit of the result.
    inverse_level = float(np.float32(1 / format.levels[description["sensor"]]))
    block["gain"][row] = description["scale"] * inverse_level
    despeckled = members.get("despeckled.npy") if "despeckled" in block else None
    block["azimuth_axis"][row] = _AZIMUTH_AXES[format.range_axes.get(description["sensor"])]
    names = tuple(description["polarisations"])
    for channel, stored in enumerate(_channels(format, names, len(planes), draws[2])):
        parts = block["pixels"][row, channel]
        parts[..., 0] = patch_of(planes[stored, 0])
        if format.is_complex:
            parts[..., 1] = patch_of(planes[stored, 1]) if is_complex else 0
        if despeckled is not None:
            block["despeckled"][row, channel] = patch_of(from_npy(despeckled)[stored])
            block["despeckled_gain"][row] = description["despeckled_scale"] * inverse_level
    if is_small or "valid.npy" in members:
        if "valid" not in block:
            block["valid"] = np.ones((len(block["gain"]), format.patch, format.patch), bool)
        block["valid"][row] = False
        block["valid"][row][tuple(target)] = True
    for name in ("valid", "mask", "height"):
        if name in block and (layer := members.get(f"{name}.npy")) is not None:
            block[name][row][tuple(target)] = from_npy(layer)[tuple(source)]
    return description["sensor"]
