import pytest

from sarforge.errors import WorkersLostError
from sarforge_platform.recipe import ClusterConfig
from sarforge_platform.train.ray.mailbox import Heartbeat
from sarforge_platform.train.ray.watchdog import FailureBudget, Growth, Watchdog


def hang_after(seconds, step_at, ranks=(0, 1), is_stepping=True):
    """Both workers beat at the start, and `ranks` go on beating every 2 s."""
    watchdog = Watchdog(ClusterConfig(), 0)
    for now in range(0, seconds, 2):
        for rank in ranks if now else (0, 1):
            watchdog.hear(Heartbeat(rank, f"node-{rank}", step_at(now), 0, is_stepping), now)
    return watchdog.hang(seconds)


def test_slow_steps_are_no_hang():
    assert hang_after(5000, lambda now: now // 280) is None


def test_a_silent_worker_is_named_within_five_minutes():
    assert hang_after(298, lambda now: 1, ranks=[0]) is None
    assert "worker 1 on node-1 has hung" in hang_after(302, lambda now: 1, ranks=[0])


def test_living_workers_that_end_no_step_have_hung():
    assert "no step has ended" in hang_after(302, lambda now: 1)


def test_a_start_or_a_probe_gets_longer():
    assert hang_after(1798, lambda now: 1, is_stepping=False) is None
    assert "cluster.timeout_s" in hang_after(1802, lambda now: 1, is_stepping=False)


def test_only_a_new_checkpoint_restores_the_failure_budget():
    budget = FailureBudget(2)
    for step in (10, 20):
        for expected in ("Restart 1 of 2: a cause.", "Restart 2 of 2: a cause."):
            budget.note_checkpoint(step)
            assert budget.spend("a cause") == expected
    with pytest.raises(WorkersLostError, match="last cause: the last straw"):
        budget.spend("the last straw")


def test_a_run_grows_when_all_room_has_come_or_after_a_lull():
    growth = Growth(missing=8)
    spare_at = {0: 0, 500: 0, 510: 2, 560: 4, 610: 4, 630: 4}
    assert [growth.is_due(n, now) for now, n in spare_at.items()] == [False] * 5 + [True]
    assert Growth(missing=8).is_due(8, 0)
