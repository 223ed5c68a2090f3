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
    joined: bool = False
    """For a network that joins channels. `sarforge.data.joined` then cuts the patches."""
    looks: tuple[str, ...] = ()
    """If `joined`, the sensors whose channels are separate looks at one subject."""
    halved_share: float = 0.0
    """If `joined`, the share of patches that are cut twice as large, and halved."""
    teacher_shape: tuple[int, ...] = ()
    """Of the "teacher" layer, if it is among `layers`."""


def empty_block(rows: int, format: PatchFormat) -> Block:
    """A block of `rows` patches, whose optional layers start as unknown."""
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
    if format.joined:
        block["is_look"] = np.empty(rows, bool)
    if format.teacher_shape:
        block["teacher"] = np.zeros((rows, *format.teacher_shape), np.float16)
    return block


def two_channels(count: int, draw: int) -> list[int]:
    """A random pair, which differ if there are several."""
    return [draw % count, (draw + 1 + draw // count % max(1, count - 1)) % count]


def _channels(format: PatchFormat, names: Layout, count: int, draw: int) -> list[int]:
    """A one-channel network gets a random one; a wider one gets them all, repeated to fill."""
    if format.paired:
        return two_channels(count, draw)
    if format.channels == 1:
        return [draw % count]
    order = order_as_in(format.layouts, names) or range(count)
    return [order[channel % count] for channel in range(format.channels)]


def stored_planes(members: Members) -> np.ndarray:
    """(channels, parts, rows, cols) float16. The parts are I and Q, or the amplitude alone."""
    if "iq.npy" in members:
        return from_npy(members["iq.npy"])
    return from_npy(members["amplitude.npy"])[:, None]


@dataclass(frozen=True, eq=False)
class Placing:
    """Where a patch lies in a sample."""

    source: tuple[slice, ...]
    target: tuple[slice, ...]
    """The part of the patch that the sample fills."""
    padding: list[tuple[int, int]] | None
    """None unless the sample is smaller than the patch."""
    mirrored: np.ndarray | None
    """For a sample with nodata, the flat index of the valid pixel that each one takes."""

    @classmethod
    def of(
        cls,
        members: Members,
        shape: tuple[int, ...],
        patch: int,
        format: PatchFormat,
        is_chip: bool,
        draws: list[int],
    ) -> "Placing":
        centred = format.crop == "centre" or (format.crop == "chips" and is_chip)
        source, target, padding = [], [], []
        for side, draw in zip(shape, draws, strict=False):
            kept = min(side, patch)
            start = (side - kept) // 2 if centred else draw % (side - kept + 1)
            before = (patch - kept) // 2
            source.append(slice(start, start + kept))
            target.append(slice(before, before + kept))
            padding.append((before, patch - kept - before))
        mirrored = None
        if format.fill_nodata and "valid.npy" in members:
            valid = from_npy(members["valid.npy"])
            mirrored = filled(np.arange(valid.size).reshape(valid.shape), valid)[tuple(source)]
        return cls(tuple(source), tuple(target), padding if min(shape) < patch else None, mirrored)

    def cut(self, plane: np.ndarray) -> np.ndarray:
        patch = plane[self.source] if self.mirrored is None else plane.take(self.mirrored)
        return np.pad(patch, self.padding, mode="reflect") if self.padding else patch


def cut_patch(
    members: Members, format: PatchFormat, draws: list[int], block: Block, row: int
) -> str:
    """Write a sample's patch into `row`, and return its sensor. `draws` are three whole numbers."""
    description: dict[str, Any] = json.loads(str(members["json"], "utf-8"))
    block["is_complex"][row] = is_complex = "iq.npy" in members
    planes, is_chip = stored_planes(members), description["is_chip"]
    placing = Placing.of(members, planes.shape[2:], format.patch, format, is_chip, draws)
    patch_of = placing.cut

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
    if placing.padding or "valid.npy" in members:
        if "valid" not in block:
            block["valid"] = np.ones((len(block["gain"]), format.patch, format.patch), bool)
        block["valid"][row] = False
        block["valid"][row][placing.target] = True
    for name in ("valid", "mask", "height"):
        if name in block and (layer := members.get(f"{name}.npy")) is not None:
            block[name][row][placing.target] = from_npy(layer)[placing.source]
    return description["sensor"]
