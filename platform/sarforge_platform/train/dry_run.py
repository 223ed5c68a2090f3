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
from sarforge_platform.train.suitability import plan_warnings, recipe_warnings, sensor_epochs

# Sustained rates behind the estimates: a data-centre GPU in bfloat16, and one core in float32.
_ASSUMED_FLOP_PER_S = {"gpu": 50e12, "cpu": 50e9}
_PROBE_BATCH = 4
# Four GPUs then take 16 Gbit/s of their node's network, which NCCL shares.
_MOST_BYTES_PER_S_FOR_A_GPU = 0.5e9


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
            is_look=torch.empty(count, dtype=torch.bool),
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


def _bytes_per_step(job: Job, rank: int, workers: int) -> float:
    """What one worker reads. Shards are read whole, so one that two share is read by both."""
    own, total, stop = job.plan.slots(rank, workers), 0.0, 0.0
    for source, window in zip(job.plan.sources, job.plan.windows, strict=True):
        start, stop = stop, stop + source.share * job.plan.batch
        if (slots := min(own.stop, stop) - max(own.start, start)) > 0:
            each = int(source.column("bytes").sum()) / source.samples / source.patches_per_tile
            slots_per_shard = (stop - start) / min(window, len(source.members))
            total += each * min(slots + slots_per_shard, stop - start)
    return total


def _storage_warnings(bytes_per_s: float) -> list[str]:
    if bytes_per_s <= _MOST_BYTES_PER_S_FOR_A_GPU:
        return []
    return [
        f"A GPU would need {bytes_per_s * 8e-9:,.1f} Gbit/s from storage, and will wait for it. "
        "Raise data.tile_coverage or data.patches_per_tile, or ingest with a smaller --tile."
    ]


def plan_run(recipe: Recipe, data: storage.Uri, out: storage.Uri) -> dict[str, Any]:
    """What `pretrain --dry-run --json` prints."""
    job, cluster = as_started(Job.open(recipe, data, out)), recipe.cluster
    recipe = job.recipe
    check_out(job)
    job.check_batch()
    method, workers = job.build_method(), cluster.worker_counts[-1]
    parameters = sum(parameter.numel() for parameter in method.frozen().parameters())
    fetched = [_bytes_per_step(job, rank, workers) for rank in range(workers)]
    flop, stored = flop_per_sample(method, job.summary), sum(fetched) / recipe.train.batch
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
    on_gpus = cluster.gpu_recipe if cluster.gpus is None else cluster.gpus
    warnings = recipe_warnings(recipe) + plan_warnings(job, on_gpus)
    if gpu := estimates.get("gpu"):
        gpu["busiest_bytes_per_s"] = gpu["samples_per_s"] / recipe.train.batch * max(fetched)
        warnings += _storage_warnings(gpu["busiest_bytes_per_s"]) if on_gpus else []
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
        "sensor_shares": job.sensor_shares,
        "sensor_epochs": sensor_epochs(job),
        "flop_per_sample": flop,
        "storage_bytes_per_sample": stored,
        "peak_learning_rate": peak_learning_rate(recipe.optimiser, recipe.train.batch),
        "estimates": estimates,
        "warnings": warnings,
    }


def _duration(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.1f} h"
    return f"{hours * 60:.0f} min" if hours * 60 >= 1 else "under a minute"


def describe(plan: dict[str, Any]) -> str:
    """A plan as text."""
    gpus = {True: " and 1 GPU", False: "", None: ", and 1 GPU if the cluster has any"}[plan["gpus"]]
    lines = [
        "Method:     {method}, {parameters:,} parameters in the frozen model".format(**plan),
        "Workers:    {workers}, each with {cpus_per_worker} CPU".format(**plan) + gpus,
        "Batch:      {global_batch} global, {batch_per_pass} in a worker's pass".format(**plan),
        "Steps:      {steps:,} ({epochs:,.1f} epochs)".format(**plan),
        "Rate:       {peak_learning_rate:.2g} at its peak".format(**plan),
        *(
            f"Sensor:     {name}, {share:.1%} of a batch, {plan['sensor_epochs'][name]:,.1f} epochs"
            for name, share in plan["sensor_shares"].items()
        ),
        f"One sample: {plan['flop_per_sample'] / 1e9:,.2f} GFLOP, "
        f"{plan['storage_bytes_per_sample'] / 1e3:,.0f} kB from storage",
    ]
    lines += [
        f"Estimate:   on {e['devices']} × {device.upper()} at an assumed "
        f"{e['assumed_flop_per_s'] / 1e12:g} TFLOP/s: {e['samples_per_s']:,.0f} samples/s, "
        f"{e['storage_bytes_per_s'] / 1e6:,.1f} MB/s from storage, {_duration(e['hours'])}"
        for device, e in plan["estimates"].items()
    ]
    if busiest := plan["estimates"].get("gpu", {}).get("busiest_bytes_per_s"):
        lines.append(f"Storage:    {busiest * 8e-9:,.1f} Gbit/s for the GPU that reads most")
    return "\n".join([*lines, *(f"Warning:    {warning}" for warning in plan["warnings"])])
