import pytest

from sarforge_platform.train.dry_run import describe


@pytest.mark.parametrize(
    ("hours", "shown"), [(1e-5, "under a minute"), (0.5, "30 min"), (1234.0, "1,234.0 h")]
)
def test_a_plan_is_given_in_plain_numbers(hours, shown):
    estimate = {"devices": 1, "assumed_flop_per_s": 5e13, "samples_per_s": 9, "hours": hours}
    plan = {
        "method": "safe", "parameters": 1, "workers": 1, "cpus_per_worker": 1, "gpus": False,
        "global_batch": 8, "batch_per_pass": 8, "steps": 1, "epochs": 1, "sensor_shares": {},
        "flop_per_sample": 1.5e12, "storage_bytes_per_sample": 2.7e6,
        "peak_learning_rate": 1e-3, "warnings": [],
        "estimates": {"gpu": estimate | {"storage_bytes_per_s": 1e6}},
    }  # fmt: skip
    text = describe(plan)
    assert "1,500.00 GFLOP, 2,700 kB" in text and text.endswith(shown)
