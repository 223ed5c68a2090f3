"""Computing a teacher's maps on Ray Data."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray
import ray.data

from sarforge import storage
from sarforge.errors import SarforgeError
from sarforge_platform.ray.cluster import quieten_ray_data
from sarforge_platform.ray.map import workers_at_once
from sarforge_platform.train.taught_shards import Part, Work


class _Worker:
    """Holds the teacher for all of its parts."""

    def __init__(self, shared: list[Any], on_gpu: bool) -> None:
        storage.expect_outages()
        self._work, self._function, self._parts = ray.get(shared[0])
        self._work.teacher.to("cuda" if on_gpu else "cpu")

    def __call__(self, row: dict[str, Any]) -> dict[str, bytes]:
        try:
            result = self._function(self._work, self._parts[row["id"]])
        except SarforgeError as error:  # returned, which keeps Ray's traceback out of its message
            result = error
        return {"result": pickle.dumps(result)}


def run_on_ray_data(
    work: Work, function: Callable[[Work, Part], Any], parts: Sequence[Part], on_gpus: bool = False
) -> Iterator[Any]:
    """A `taught_shards.Runner`, with a worker on each core or each GPU of the cluster."""
    quieten_ray_data()
    most = min(workers_at_once("GPU" if on_gpus else "CPU"), len(parts))
    rows = ray.data.from_items(
        [{"id": i} for i in range(len(parts))], override_num_blocks=len(parts)
    )
    results: Any = rows.map(
        _Worker,
        fn_constructor_args=([ray.put((work, function, parts))], on_gpus),
        compute=ray.data.ActorPoolStrategy(
            min_size=1, max_size=most, max_tasks_in_flight_per_actor=1
        ),
        num_cpus=1,
        num_gpus=int(on_gpus),
    )
    for batch in results.iter_batches(batch_size=None, batch_format="pyarrow", prefetch_batches=0):
        for result in map(pickle.loads, batch["result"].to_pylist()):
            if isinstance(result, SarforgeError):
                raise result
            yield result
