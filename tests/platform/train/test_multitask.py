"""MERLIN's methods through the real trainer."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import sarforge
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.logs import read_metrics
from support.shards import speckled_samples, write_shard_set
from support.training import weights_of

TINY = [
    "method.network={width: 3, levels: 2}",
    "data.patch=32",
    "train.log_every=1",
    "cluster={workers: 0, cpus_per_worker: 1}",
]


@pytest.mark.slow
def test_two_workers_finish_when_only_one_has_labels(ray_cluster, tmp_path):
    samples = speckled_samples(12)
    for index, sample in enumerate(samples[:2]):
        bright = np.abs(sample.pixels[0]) > 3
        samples[index] = replace(sample, mask=bright.astype(np.uint8), height=10.0 * bright)
    write_shard_set(tmp_path / "data", samples)
    words = [*TINY, "train={steps: 6, batch: 4}", "data.labelled_share=0.125"]
    alone, together = (
        load_recipe("merlin-multitask-cpu", [*words, f"cluster.workers={n}"]) for n in (0, 2)
    )
    job = Job.open(together, tmp_path / "data", tmp_path / "two")
    labelled = np.array(
        [[bool((b.mask >= 0).any()) for b, _ in job.batches(1, 0, rank, 2)] for rank in (0, 1)]
    )
    assert sorted(labelled.sum(1)) == [0, 3]  # and on three steps neither worker has any

    assert pretrain(together, tmp_path / "data", tmp_path / "two").step == 6
    pretrain(alone, tmp_path / "data", tmp_path / "one")
    losses = [line["loss/height"] for line in read_metrics(tmp_path / "two") if "loss" in line]
    assert [loss > 0 for loss in losses] == labelled.any(0).tolist()
    torch.testing.assert_close(
        weights_of(tmp_path / "two"), weights_of(tmp_path / "one"), atol=2e-4, rtol=0
    )
    assert sarforge.load(tmp_path / "two").info.classes == ("0", "1")


def test_merlin_learns_the_same_whatever_a_sensors_gain(tmp_path):
    recipe, models = (
        load_recipe("merlin-cpu", [*TINY, "train.steps=80", "optimiser.learning_rate=2e-2"]),
        [],
    )
    for gain in (2.0**-10, 2.0**10):
        write_shard_set(
            tmp_path / f"data{gain}",
            speckled_samples(32, gain=gain) + speckled_samples(8, "y", seed=1),
        )
        models.append(
            sarforge.load(pretrain(recipe, tmp_path / f"data{gain}", tmp_path / f"run{gain}").model)
        )
    slc = speckled_samples(1, side=64, seed=2)[0].pixels
    low, high = (model.despeckle(slc) for model in models)
    assert np.median(np.abs(np.log(low / high))) < 0.02
    # The ground has a reflectivity of 2, and its speckle is off by a median factor of 2.2.
    assert np.median(np.abs(np.log(low / 2))) < np.log(1.4)
