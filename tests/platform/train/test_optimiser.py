import pytest

from sarforge_platform.recipe import OptimiserConfig, load_recipe
from sarforge_platform.train.optimiser import learning_rate, weight_decay


def test_the_published_safe_schedule():
    config, steps = load_recipe("safe").optimiser, 6000  # 10 steps an epoch
    rates = [learning_rate(config, 128, step, steps) for step in (9, 19, 3010, 5999)]
    assert rates == pytest.approx([1.25e-4, 2.5e-4, (2.5e-4 + 1e-6) / 2, 1e-6], rel=1e-3)
    decays = [weight_decay(config, step, steps) for step in (0, 3000, 6000)]
    assert decays == pytest.approx([0.04, 0.22, 0.4])


def test_a_stepped_rate_falls_tenfold_at_each_drop():
    config = OptimiserConfig(learning_rate=0.01, warmup=0, schedule="steps", drops=(0.1, 0.5))
    rates = [learning_rate(config, 1, step, 100) for step in (0, 9, 10, 50)]
    assert rates == pytest.approx([1e-2, 1e-2, 1e-3, 1e-4])


@pytest.mark.parametrize(
    ("batch", "peak"), [(128, 2.5e-4), (1024, 1e-3), (2**14, 4e-3), (2**17, 4e-3)]
)
def test_safes_rate_grows_with_the_root_of_a_large_batch_and_has_a_ceiling(batch, peak):
    assert learning_rate(load_recipe("safe").optimiser, batch, 19, 6000) == pytest.approx(peak)
