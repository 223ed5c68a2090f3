import pytest
import ray

from sarforge_platform.ray.cluster import cancel_unfinished


def test_only_a_task_without_a_result_is_cancelled(ray_cluster, monkeypatch):
    task, cancel, cancelled = ray.remote(lambda: None), ray.cancel, []
    monkeypatch.setattr(ray, "cancel", lambda each: cancelled.append(each) or cancel(each))
    finished, waiting = task.remote(), task.options(num_cpus=10_000).remote()
    ray.get(finished)
    cancel_unfinished([])
    cancel_unfinished([finished, waiting])
    assert cancelled == [waiting]
    with pytest.raises(ray.exceptions.TaskCancelledError):
        ray.get(waiting, timeout=60)
