import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarforge.data.joined import cut_joined
from sarforge.data.patches import PatchFormat, empty_block
from sarforge.data.shards.sample import Sample, encode

DRAWS = st.lists(st.integers(-(2**63), 2**63 - 1), min_size=3, max_size=3)


def cut(pixels, draws, names=(), **settings):
    """The levelled patch of 8² pixels, and whether it is of looks."""
    format = PatchFormat(8, "random", 4, False, (), {"x": 10.0}, joined=True, **settings)
    sample = Sample("id", "x", "scene", 0, 0, pixels, polarisations=names)
    members = {name: memoryview(content) for name, content in encode(sample).items()}
    cut_joined(members, format, draws, block := empty_block(1, format), 0)
    return block["pixels"][0, ..., 0] * block["gain"][0], block["is_look"][0]


def flat(*amplitudes):
    return np.ones((len(amplitudes), 16, 16), np.float32) * np.float32(amplitudes)[:, None, None]


def values(patch):
    return patch[:, 0, 0].round(2).tolist()


@given(DRAWS)
def test_polarisations_come_together_in_one_order_whatever_the_file_has(draws):
    for pixels, names in ((flat(10, 20), ("VV", "VH")), (flat(20, 10), ("VH", "VV"))):
        patch, is_look = cut(pixels, draws, names)
        assert values(patch) == [1, 2, 1, 2] and not is_look


@given(DRAWS)
def test_looks_give_two_that_differ(draws):
    patch, is_look = cut(flat(10, 20, 30), draws, looks=("x",), halved_share=1)
    assert is_look and values(patch)[0] != values(patch)[1]


@given(DRAWS)
def test_a_long_stack_gives_four_dates_in_their_order(draws):
    first, *rest = values(cut(flat(10, 20, 30, 40, 50, 60), draws)[0])
    assert rest == [first + 1, first + 2, first + 3]


def test_a_complex_sample_gives_its_amplitude():
    assert values(cut((flat(10) * (3 + 4j)).astype(np.complex64), [0, 0, 0])[0]) == [5] * 4


@given(DRAWS)
def test_halving_takes_the_mean_of_the_log_image(draws):
    pixels = np.random.default_rng(0).exponential(10, (1, 16, 16)).astype(np.float32)
    pixels[0, :2, :2] = 0
    wanted = np.log(pixels / 10 + 0.1).reshape(8, 2, 8, 2).mean((1, 3))
    assert np.log(cut(pixels, draws, halved_share=1)[0][0] + 0.1) == pytest.approx(wanted, abs=2e-3)


def test_a_sample_with_no_room_is_not_halved():
    pixels = np.arange(1, 65, dtype=np.float32).reshape(1, 8, 8)
    assert cut(pixels, [0, 0, 0], halved_share=1)[0][0] == pytest.approx(pixels[0] / 10, rel=1e-3)
