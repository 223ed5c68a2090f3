"""The plan of a run, worked out from its recipe and manifest without starting anything."""

from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

from sarforge import storage
from sarforge.data.batch import Batch
from sarforge.methods.base import DataSummary, Method
from sarforge_platform.recipe import Recipe
from sarforge_platform.train.job import Job
from sarforge_platform.train.optimiser import peak_learning_rate
from sarforge_platform.train.run_folder import as_started, check_out
from sarforge_platform.train.suitability import plan_warnings

# Sustained rates behind the estimates: a data-centre GPU in bfloat16, and one core in float32.
_ASSUMED_FLOP_PER_S = {"gpu": 50e12, "cpu": 50e9}
_PROBE_BATCH = 4


def meta_batch(data: DataSummary, channels: int, count: int) -> Batch:
    """A batch with shapes and no values."""
    plane = (count, data.patch, data.patch)
    stack = (count, channels, *plane[1:])
    with torch.device("meta"):
        return Batch(
            pixels=torch.empty(stack, dtype=torch.complex64),
            is_complex=torch.empty(count, dtype=torch.bool),
            valid=torch.empty(plane, dtype=torch.bool),
            keys=torch.empty(count, dtype=torch.int64),
            ids=torch.empty(count, dtype=torch.int64),
            despeckled=torch.empty(stack) if "despeckled" in data.layers else None,
            mask=torch.empty(plane, dtype=torch.int64) if "mask" in data.layers else None,
            height_m=torch.empty(plane) if "height" in data.layers else None,
        )


def flop_per_sample(method: Method, data: DataSummary) -> float:
    """Of a training step's products and convolutions. Moves `method` to the meta device."""
    channels = 2 if method.pairs_channels else method.frozen().config.channels
    batch = meta_batch(data, channels, _PROBE_BATCH)
    with FlopCounterMode(display=False) as counter:
        method.to("meta")(batch).total().backward()
    return counter.get_total_flops() / _PROBE_BATCH


def _stored_bytes_per_sample(job: Job, workers: int) -> float:
    """Shards are read whole, so one that two workers' slots share is read by both."""
    total = 0.0
    for source, window in zip(job.plan.sources, job.plan.windows, strict=True):
        each = int(source.column("bytes").sum()) / source.samples / job.plan.patches_per_tile
        window = min(window, len(source.members))
        total += source.share * each * (1 + (workers * source.share if workers > 1 else 0) / window)
    return total


def plan_run(recipe: Recipe, data: storage.Uri, out: storage.Uri) -> dict[str, Any]:
    job, cluster = as_started(Job.open(recipe, data, out)), recipe.cluster
    recipe = job.recipe
    check_out(job)
    job.check_batch()
    method, workers = job.build_method(), cluster.worker_counts[-1]
    parameters = sum(parameter.numel() for parameter in method.frozen().parameters())
    flop, stored = flop_per_sample(method, job.summary), _stored_bytes_per_sample(job, workers)
    devices = {"gpu": workers, "cpu": workers * (cluster.cpus_per_worker or 1)}
    if cluster.gpus is not None:
        del devices["cpu" if cluster.gpus else "gpu"]
    estimates = {}
    for device, count in devices.items():
        rate = count * _ASSUMED_FLOP_PER_S[device] / flop
        estimates[device] = {
            "devices": count,
            "assumed_flop_per_s": _ASSUMED_FLOP_PER_S[device],
            "samples_per_s": rate,
            "storage_bytes_per_s": rate * stored,
            "hours": job.steps * recipe.train.batch / rate / 3600,
        }
    shares = dict.fromkeys(job.sensors, 0.0)
    for source in job.plan.sources:
        shares[source.sensor] += source.share
    return {
        "method": recipe.method.name,
        "parameters": parameters,
        "workers": workers,
        "cpus_per_worker": cluster.cpus_per_worker or 1,
        "gpus": cluster.gpus,
        "global_batch": recipe.train.batch,
        "batch_per_pass": recipe.train.batch // workers // recipe.train.accumulate,
        "steps": job.steps,
        "epochs": job.steps * recipe.train.batch / job.plan.samples,
        "sensor_shares": shares,
        "flop_per_sample": flop,
        "storage_bytes_per_sample": stored,
        "peak_learning_rate": peak_learning_rate(recipe.optimiser, recipe.train.batch),
        "estimates": estimates,
        "warnings": plan_warnings(
            job, cluster.gpu_recipe if cluster.gpus is None else cluster.gpus
        ),
    }


def _duration(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.1f} h"
    return f"{hours * 60:.0f} min" if hours * 60 >= 1 else "under a minute"


def describe(plan: dict[str, Any]) -> str:
    gpus = {True: " and 1 GPU", False: "", None: ", and 1 GPU if the cluster has any"}[plan["gpus"]]
    lines = [
        "Method:     {method}, {parameters:,} parameters in the frozen model".format(**plan),
        "Workers:    {workers}, each with {cpus_per_worker} CPU".format(**plan) + gpus,
        "Batch:      {global_batch} global, {batch_per_pass} in a worker's pass".format(**plan),
        "Steps:      {steps:,} ({epochs:,.1f} epochs)".format(**plan),
        "Rate:       {peak_learning_rate:.2g} at its peak".format(**plan),
        "Sensors:    "
        + ", ".join(f"{n} {share:.1%}" for n, share in plan["sensor_shares"].items()),
        f"One sample: {plan['flop_per_sample'] / 1e9:,.2f} GFLOP, "
        f"{plan['storage_bytes_per_sample'] / 1e3:,.0f} kB from storage",
    ]
    lines += [
        f"Estimate:   on {e['devices']} × {device.upper()} at an assumed "
        f"{e['assumed_flop_per_s'] / 1e12:g} TFLOP/s: {e['samples_per_s']:,.0f} samples/s, "
        f"{e['storage_bytes_per_s'] / 1e6:,.1f} MB/s from storage, {_duration(e['hours'])}"
        for device, e in plan["estimates"].items()
    ]
    return "\n".join([*lines, *(f"Warning:    {warning}" for warning in plan["warnings"])])
