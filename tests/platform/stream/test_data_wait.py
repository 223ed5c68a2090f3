from types import SimpleNamespace

import pytest
import torch

from sarforge_platform.train import loop
from sarforge_platform.train.job import Job
from sarforge_platform.train.replica import Replica
from support.shards import speckled_samples, write_shard_set
from support.training import tiny_safe


def test_the_wait_share_is_the_time_in_the_stream_over_the_time_of_the_steps(tmp_path, monkeypatch):
    """On a clock that moves only here: steps take 3 s, and reports, which do not count, 100 s."""
    clock, records, waits_s = SimpleNamespace(now=0.0), [], [14, 0, 1, 1, 0, 0]

    class Late(Job):
        def batches(self, *arguments):
            for wait_s, batch in zip(waits_s, super().batches(*arguments), strict=True):
                clock.now += wait_s
                yield batch

    def step(*_):
        clock.now += 3
        return {"loss": torch.ones(())}

    def report(new):
        clock.now += 100
        records.extend(new)
        return len(records) == 3

    monkeypatch.setattr(loop, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(Replica, "train_step", step)
    write_shard_set(tmp_path, speckled_samples(8))
    job = Late.open(tiny_safe("train={log_every: 2, steps: 7}"), tmp_path, tmp_path / "run")
    loop.train_worker(job, loop.WorkerContext(torch.device("cpu"), report))
    assert [record["data_wait_share"] for record in records] == pytest.approx([0.7, 0.25, 0])
    assert [record["samples_per_s"] for record in records] == pytest.approx([0.8, 2, 16 / 6])
