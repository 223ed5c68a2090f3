import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import support
from sarforge.methods import METHODS
from sarforge_platform.train.dry_run import meta_batch
from support.methods import DATA, RECIPES, channels_of, global_batch, replica_of
from support.pretend_gpu import DEVICE, is_on_gpu, pretend_gpu
from support.two_workers import CASES, first_step, plain, second_step


@pytest.fixture(scope="module")
def first_steps():
    return {method: first_step(method) for method in RECIPES}


@pytest.fixture(scope="module")
def on_two_workers(first_steps, tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    torch.save(first_steps, folder / "first.pt")
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "support.two_workers", folder, str(rank)],
            cwd=Path(support.__file__).parents[1],
            env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"},
        )
        for rank in (0, 1)
    ]
    try:
        assert [worker.wait(900) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("case", CASES)
def test_two_workers_give_the_loss_gradients_and_buffers_of_one(case, on_two_workers, first_steps):
    one, (two, other) = second_step(plain(case), first_steps), (w[case] for w in on_two_workers)
    torch.testing.assert_close(two["scalars"], one["scalars"], rtol=1e-4, atol=1e-5)
    scale = max(float(gradient.abs().max()) for gradient in one["gradients"].values())
    torch.testing.assert_close(two["gradients"], one["gradients"], rtol=1e-3, atol=1e-5 * scale)
    torch.testing.assert_close(two["buffers"], one["buffers"], rtol=1e-3, atol=1e-5)
    for kept in ("buffers", "state"):
        torch.testing.assert_close(two[kept], other[kept], rtol=0, atol=0)


@pytest.mark.parametrize("case", ["safe", "safe from looks", "fsdp"])
def test_a_checkpoint_does_not_depend_on_worker_count_or_sharding(
    case, on_two_workers, first_steps
):
    one, two = second_step(plain(case), first_steps)["state"], on_two_workers[0][case]["state"]
    assert {n: t.shape for n, t in two.items()} == {n: t.shape for n, t in one.items()}
    # Adam blows rounding noise up to a full step in the biases that a batch norm cancels.
    steady = [name for name in one if not name.endswith("bias")]
    torch.testing.assert_close(
        {n: two[n] for n in steady}, {n: one[n] for n in steady}, rtol=1e-3, atol=1e-4
    )


def test_accumulation_gives_the_gradient_of_the_whole_batch():
    batch = global_batch()
    batch.valid.fill_(True)
    whole, split = replica_of("merlin"), replica_of("merlin", "train.accumulate=4")
    torch.testing.assert_close(split.backward(batch), whole.backward(batch))
    torch.testing.assert_close(*([p.grad for p in r.method.parameters()] for r in (split, whole)))


def test_every_method_is_tested_here():
    assert set(RECIPES) >= set(METHODS)


class NoCpuTensors(TorchDispatchMode):
    """The meta device lets some mixed operations through that a GPU would refuse."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, result)):
            if isinstance(leaf, torch.Tensor):
                assert leaf.is_meta or leaf.ndim == 0, f"{operation} has a tensor on {leaf.device}"
        return result


@pytest.mark.parametrize("name", RECIPES)
def test_a_method_leaves_no_tensor_on_the_cpu(name):
    replica = replica_of(name)
    method, batch = replica.method.to("meta"), meta_batch(DATA, channels_of(replica), 4)
    with NoCpuTensors():
        method(batch).total().backward()
        method.after_step(0.5)
    assert all(p.grad.is_meta for p in method.parameters() if p.requires_grad)


@pytest.mark.parametrize("name", RECIPES)
def test_bfloat16_gives_nearly_the_float32_loss(name):
    replicas = (replica_of(name, f"cluster.precision={p}") for p in ("bfloat16", "float32"))
    half, full = (r.train_step(global_batch(0, channels_of(r)), 0) for r in replicas)
    assert half["loss"] != full["loss"] and half["gradient_norm"].isfinite()
    assert float(half["loss"]) == pytest.approx(float(full["loss"]), rel=0.05, abs=0.05)


@pytest.mark.parametrize("name", RECIPES)
def test_a_step_on_a_gpu_mixes_no_devices_and_its_method_does_not_wait_for_it(name):
    with pretend_gpu() as counts:
        replica = replica_of(name, "train.log_every=5", device=DEVICE)
        batch = global_batch(0, channels_of(replica))
        scalars = replica.train_step(batch, 4)  # a logged step, which has diagnostics
        assert all(map(is_on_gpu, scalars.values()))
        replica.method.wants_diagnostics, counts["waits"] = False, 0
        replica.backward(batch)
        assert counts["waits"] == (name == "merlin-multitask")  # which asks if any has labels
        assert not any(map(is_on_gpu, replica.state().values()))
