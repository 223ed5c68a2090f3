"""The stream's shortcuts against the plain way of doing the same, bit for bit."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest
import webdataset

from sarforge.data.shards.sample import from_npy
from sarforge.data.shards.tar import read_members
from sarforge_platform.ray.stream import pack, unpack
from sarforge_platform.stream.batches import assemble
from sarforge_platform.train.job import Job, read_here
from support.shards import speckled_samples, write_shard_set
from support.training import tiny_safe

PATCH = 24
EVERY_HALF = np.arange(2**16, dtype=np.uint16).view(np.float16)


def varied_samples(with_phase):
    """Tiles, small chips and oblong strips, with and without each layer."""
    tiles = speckled_samples(5, "tiles", side=40, gain=1200, channels=2, is_complex=with_phase)
    chips = speckled_samples(3, "chips", side=17, gain=1e-9, is_complex=False)
    strips = speckled_samples(3, "strips", side=32, is_complex=with_phase)
    samples = [*tiles, *(replace(chip, is_chip=True) for chip in chips)]
    samples += [replace(s, pixels=s.pixels[:, :9], is_chip=s.col == 0) for s in strips]
    for sample in (tiles[0], chips[0]):
        amplitude = np.abs(sample.pixels)
        valid = amplitude[0] > np.median(amplitude)
        layers = {"despeckled": 3 * amplitude, "mask": np.where(valid, 1, 255), "valid": valid}
        layers |= {"height": amplitude[0], "pixels": sample.pixels * valid}
        samples.append(replace(sample, id=f"layered-{sample.id}", **layers))
    return samples


def with_webdataset(root, shard):
    return list(webdataset.WebDataset(f"{root}/{shard.path}", shardshuffle=False).decode())


def digest(text, size):
    return hashlib.blake2b(text.encode(), digest_size=size).digest()


def plain_row(job, sample, step, slot, channels):
    """Decode the whole sample to single precision, then cut, pad and scale it."""
    key, *draws = np.frombuffer(digest(f"{job.plan.seed}/{step}/{slot}", 32), "<i8").tolist()
    about = sample["json"]
    if "iq.npy" in sample:
        pixels = np.moveaxis(sample["iq.npy"], 1, -1).astype("f4", order="C").view("c8")[..., 0]
    else:
        pixels = sample["amplitude.npy"].astype("f4")
    sides = pixels.shape[1:]
    spare, short = ([max(sign * (side - PATCH), 0) for side in sides] for sign in (1, -1))
    top, left = (
        n // 2 if about["is_chip"] else draw % (n + 1)
        for n, draw in zip(spare, draws[:2], strict=True)
    )
    padding = [(n // 2, n - n // 2) for n in short]

    def cut(plane, **how):
        return np.pad(plane[top : top + PATCH, left : left + PATCH], padding, **how)

    def scaled(stack, scale):
        chosen = np.arange(channels) + (draws[2] % len(stack) if channels == 1 else 0)
        patch = np.stack([cut(stack[c % len(stack)], mode="reflect") for c in chosen])
        level = job.manifest.sensors[about["sensor"]].level
        return patch * np.float32(scale) * np.float32(1 / level)

    unknown = np.full(sides, np.nan, "f4")
    mask = cut(sample.get("mask.npy", np.full(sides, 255)).astype("i8"), constant_values=255)
    despeckled = sample.get("despeckled.npy", unknown[None]).astype("f4")
    return {
        "pixels": scaled(pixels, about["scale"]).astype("c8"),
        "is_complex": np.bool_("iq.npy" in sample),
        "valid": cut(sample.get("valid.npy", np.ones(sides, bool))),
        "keys": np.int64(key),
        "ids": np.frombuffer(digest(f"{about['sensor']}/{sample['__key__']}", 7) + b"\0", "<i8")[0],
        "despeckled": scaled(despeckled, about.get("despeckled_scale", 1)),
        "mask": np.where(mask == 255, -1, mask),
        "height_m": cut(sample.get("height.npy", unknown), constant_values=np.nan),
    }


def read_and_repack(tasks):
    """A block for each shard, so that only some have gaps, each sent as Ray Data sends it."""
    singles = (replace(task, visits=[visit]) for task in tasks for visit in task.visits)
    return (unpack(pack(block)) for block in read_here(singles))


@pytest.mark.parametrize("read", [read_here, read_and_repack])
@pytest.mark.parametrize(("channels", "with_phase"), [(1, True), (3, True), (1, False)])
def test_batches_equal_those_made_sample_by_sample(tmp_path, channels, with_phase, read):
    write_shard_set(tmp_path, varied_samples(with_phase), per_shard=3)
    recipe = tiny_safe(
        f"data.patch={PATCH}", "data.fill_nodata=false", "train={steps: 4, batch: 8}"
    )
    job = Job.open(recipe, tmp_path, tmp_path / "run")
    batches, compared = [batch for batch, _ in job.batches(channels, read=read)], 0
    for visit in job.plan.visits(range(job.steps)):
        samples = with_webdataset(tmp_path, job.plan.sources[visit.source].shard(visit.shard))
        for index, step, slot in zip(visit.indices, visit.steps, visit.slots, strict=True):
            for name, expected in plain_row(job, samples[index], step, slot, channels).items():
                given = getattr(batches[step], name)[slot].numpy()
                assert (given.dtype, given.shape) == (expected.dtype, expected.shape), name
                assert given.tobytes() == expected.tobytes(), name
            compared += 1
    assert compared == 4 * 8


def test_tar_and_array_parsing_equal_the_webdataset_package(tmp_path):
    for shard in write_shard_set(tmp_path, varied_samples(with_phase=True)).shards:
        pairs = zip(read_members(tmp_path, shard), with_webdataset(tmp_path, shard), strict=True)
        for (sample_id, members), expected in pairs:
            assert sample_id == expected["__key__"]
            assert set(members) == {name for name in expected if not name.startswith("__")}
            for name in members.keys() - {"json"}:
                np.testing.assert_array_equal(from_npy(members[name]), expected[name], strict=True)


@pytest.mark.parametrize("unusual", [[], [np.inf], [-np.inf], [np.nan]])
def test_widening_equals_numpys_conversion_of_every_float16(unusual):
    halves = np.append(EVERY_HALF[np.isfinite(EVERY_HALF)], np.float16(unusual))[None]
    gain = np.float32([0.37])
    block = {name: np.zeros(1, np.int64) for name in ("step", "slot", "keys", "ids", "is_complex")}
    block |= {"pixels": halves.reshape(1, 1, 1, -1, 1), "gain": gain, "bad_shard": np.array([""])}
    [(batch, _)] = assemble([block], range(1), range(1))
    widened = batch.pixels.real.numpy()
    widened[np.isnan(widened)] = np.nan  # which has many bit patterns
    assert widened.tobytes() == (halves.astype(np.float32) * gain).tobytes()
