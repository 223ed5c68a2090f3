import torch
from scipy import stats

from sarforge.core.rng import SampleRng


def test_draws_are_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # from seed 0
    assert SampleRng(torch.tensor([0])).uniform(3)[0].tolist() == [
        (n >> 40) / 2**24 for n in published
    ]


def test_a_samples_draws_do_not_depend_on_its_batch():
    alone, together = SampleRng(torch.tensor([7])), SampleRng(torch.tensor([-3, 7]))
    assert torch.equal(alone.uniform(2, 3)[0], together.uniform(2, 3)[1])
    assert torch.equal(alone.for_copies(2).uniform(4), together.for_copies(2).uniform(4)[1::2])


def test_draws_are_uniform():
    values = SampleRng(torch.arange(100)).uniform(100, low=2, high=5).flatten()
    assert stats.kstest(values, stats.uniform(2, 3).cdf).pvalue > 0.01


def test_draws_are_one_sequence_however_they_are_taken_or_skipped():
    keys = torch.tensor([5, -8])
    whole, draws, start = SampleRng(keys).uniform(400), SampleRng(keys), 0
    for count, skipped in [(1, 0), (30, 0), (2, 3), (1, 40), (100, 0), (0, 0), (7, 24), (2, 0)]:
        assert torch.equal(draws.uniform(count), whole[:, start : start + count])
        draws.skip(skipped)
        start += count + skipped
    draws.for_copies(3)
    assert torch.equal(draws.uniform(), whole[:, start + 3])
