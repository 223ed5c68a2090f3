"""What one `safe` step launches on one of 64 GPUs, counted on torch's meta device.

A small network on a fast GPU is bound by launches and by the latency of its collectives. Operators
are those of the views, the forward and backward passes and the teacher's update. Views of a tensor
launch nothing and are left out, as are DDP, autocast's casts, clipping and the optimiser.
"""

from collections import Counter
from typing import Any

import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode

from sarforge.methods import build_method
from sarforge.methods.base import DataSummary
from sarforge_platform.cli.output import table
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.dry_run import meta_batch

WORKERS = 64


class Launches(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not operator.is_view:
            self.counts[str(operator)] += 1
        return operator(*args, **(kwargs or {}))


def launches(is_logged: bool) -> Counter[str]:
    recipe = load_recipe("safe")
    data = DataSummary(recipe.data.patch, channels=1)
    method, batch = build_method(recipe.method, data).to("meta").train(), meta_batch(data, 1, 128)
    method.wants_diagnostics = is_logged
    with Launches() as counter:
        method(batch).total().backward()
        method.after_step(0.5)
    return counter.counts


def main() -> None:
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=WORKERS)
    rows = []
    for name, is_logged in (("A step", False), ("A logged step, one in ten", True)):
        counts = launches(is_logged)
        all_reduces = sum(count for operator, count in counts.items() if "allreduce" in operator)
        rows.append((name, f"{counts.total():,}", all_reduces))
    print(table((f"torch {torch.__version__}", "Operators", "All-reduces besides DDP's"), rows))
