"""Spreading the (model, probe) pairs of a suite over a Ray cluster."""

from collections.abc import Iterator, Sequence

import ray

from sarforge import storage
from sarforge_eval.suite import JobReport, ProbeJob, run_job
from sarforge_platform.ray.cluster import cancel_unfinished, connect, has_gpus


def _run_on_worker(job: ProbeJob) -> JobReport:
    storage.expect_outages()
    return run_job(job)


def run_jobs_on_cluster(jobs: Sequence[ProbeJob]) -> Iterator[JobReport]:
    """Reports in the order of `jobs`. A pair takes one CPU, and one GPU if the cluster has any.

    Every node must reach the models, the data and the results folder.
    """
    with connect(ray_data=False):
        task = ray.remote(num_cpus=1, num_gpus=int(has_gpus()))(_run_on_worker)
        pending = [task.remote(job) for job in jobs]
        try:
            for job, reference in zip(jobs, pending, strict=True):
                try:
                    yield ray.get(reference)
                except (
                    ray.exceptions.WorkerCrashedError,
                    ray.exceptions.OutOfMemoryError,
                ) as error:
                    cause = f"Its worker kept dying ({type(error).__name__}). Check its memory."
                    yield JobReport(job, "failed", message=cause)
        finally:
            cancel_unfinished(pending)
