import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

from sarforge_platform.train.job import Job
from support.shards import speckled_samples, write_shard_set
from support.training import tiny_safe


def first_batch(tmp_path, samples, *overrides, channels=1):
    manifest = write_shard_set(tmp_path, samples)
    job = Job.open(tiny_safe(f"train.batch={len(samples)}", *overrides), tmp_path, tmp_path / "run")
    return next(job.batches(channels))[0], manifest


def test_a_chip_is_cut_at_its_centre_and_divided_by_its_sensors_level(tmp_path):
    chip = replace(speckled_samples(1, gain=1200)[0], is_chip=True)
    batch, _ = first_batch(tmp_path, [chip])
    level = np.exp(np.log(np.abs(chip.pixels)).mean())
    np.testing.assert_allclose(batch.pixels[0], chip.pixels[:, 4:28, 4:28] / level, rtol=1e-3)


def test_sensors_of_any_kind_gain_and_size_share_a_batch(tmp_path):
    samples = [
        *speckled_samples(2, "slc", side=40, gain=1200),
        *speckled_samples(2, "grd", side=16, gain=0.04, is_complex=False),
    ]
    batch, _ = first_batch(tmp_path, samples)
    small = batch[~batch.is_complex]
    assert batch.pixels.shape == (4, 1, 24, 24) and len(small) == 2
    assert (small.pixels.imag == 0).all() and (small.pixels.real > 0).all()
    assert small.valid[:, 4:20, 4:20].all() and small.valid.sum() == 2 * 16 * 16
    assert batch.pixels.abs().log().mean((1, 2, 3)).abs().max() < 0.4


def test_layers_stay_aligned_with_randomly_cut_pixels(tmp_path):
    *plain, sample = speckled_samples(3)
    amplitude = np.abs(sample.pixels)
    mask = np.where(amplitude[0] > 1, 1, 255).astype(np.uint8)
    labelled = replace(sample, despeckled=amplitude, mask=mask, height=amplitude[0])
    batch, manifest = first_batch(tmp_path, [*plain, labelled])
    has_labels = batch.height_m.isfinite().all(dim=(1, 2))
    own, others = batch[has_labels], batch[~has_labels]
    torch.testing.assert_close(own.despeckled, own.pixels.abs(), rtol=2e-3, atol=0)
    torch.testing.assert_close(
        own.height_m / manifest.sensors["x"].level, own.despeckled[:, 0], rtol=2e-3, atol=0
    )
    assert torch.equal(own.mask, torch.where(own.height_m > 1, 1, -1))
    assert len(others) == 2 and others.despeckled.isnan().all() and (others.mask == -1).all()


def test_two_polarisations_fill_four_channels_in_turn(tmp_path):
    batch, _ = first_batch(tmp_path, speckled_samples(1, channels=2), channels=4)
    assert torch.equal(batch.pixels[0, :2], batch.pixels[0, 2:])
    assert not torch.equal(batch.pixels[0, 0], batch.pixels[0, 1])


def test_workers_hold_the_halves_of_one_global_batch_from_a_single_shard(tmp_path):
    write_shard_set(tmp_path, speckled_samples(5))
    job = Job.open(tiny_safe(), tmp_path, tmp_path / "run")
    whole = [batch for batch, _ in job.batches(1)]
    halves = [[batch for batch, _ in job.batches(1, 2, rank, 2)] for rank in (0, 1)]
    assert len(whole) == 6
    for expected, left, right in zip(whole[2:], *halves, strict=True):
        assert torch.equal(torch.cat([left.pixels, right.pixels]), expected.pixels)
        assert torch.equal(torch.cat([left.keys, right.keys]), expected.keys)


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_a_pair_is_any_two_different_channels_or_the_only_one_twice(tmp_path, channels):
    sample = speckled_samples(1, side=24, channels=channels)[0]
    write_shard_set(tmp_path, [sample])
    job = Job.open(tiny_safe("train.batch=128"), tmp_path, tmp_path / "run")
    pixels = next(job.batches(1, paired=True))[0].pixels
    which = np.abs(np.einsum("bprc,src->bps", pixels, sample.pixels.conj())).argmax(2)
    expected = set(itertools.permutations(range(channels), 2)) or {(0, 0)}
    assert set(map(tuple, which.tolist())) == expected
