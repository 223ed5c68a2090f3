import io

import numpy as np
import pytest
from PIL import Image

import sarforge
from sarforge.data.fingerprint import LENGTH, disguises, fingerprint, is_telling, recognised
from sarforge.io.image import SarImage, as_image


def look(seed, side=96):
    """One acquisition of a fixed, strongly structured scene."""
    scene = np.kron(np.random.default_rng(0).lognormal(size=(side // 8,) * 2), np.ones((8, 8)))
    return np.sqrt(scene) * np.random.default_rng(seed).rayleigh(size=scene.shape)


def as_jpeg(amplitude):
    Image.fromarray(np.clip(40 * amplitude, 0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG"
    )
    return np.asarray(Image.open(file))


@pytest.mark.parametrize(
    "change",
    [
        lambda a: 3e4 * a,
        lambda a: SarImage(20 * np.log10(a)[None], "db"),
        lambda a: SarImage(a.T[None], transposed=True),
        lambda a: a * np.exp(2j * np.pi * np.random.default_rng(5).random(a.shape)),
        np.sqrt,
        as_jpeg,
        lambda a: a[16:-16, 16:-16],
        lambda a: a[17:-15, 15:-17],
        np.fliplr,
        np.transpose,
        lambda a: np.stack([look(9), a]),
    ],
)
def test_a_copy_is_recognised_and_another_acquisition_is_not(change):
    known = fingerprint(as_image(look(3))) + fingerprint(as_image(look(1)))
    queries = [disguises(as_image(change(look(seed)))) for seed in (1, 2)]
    assert recognised(queries, known).tolist() == [True, False]


@pytest.mark.parametrize(
    "image", [np.zeros((64, 64)), np.arange(64.0) * np.ones((64, 1)), look(1)[:20, :20]]
)
def test_blank_smooth_and_tiny_images_identify_nothing(image):
    own = fingerprint(as_image(image))
    assert len(own) == LENGTH and not is_telling(own)
    assert not recognised([own], own)[0]


def test_the_definition_is_fixed():
    """Blocks that brighten to the right and darken downward: all of the first half, and no more."""
    ramp = 100.0 + np.arange(48) - np.arange(48)[:, None]
    assert fingerprint(as_image(ramp)) == b"\xff" * 69 + b"\0" * 69


def test_raw_mstar_chips_are_found_among_jpegs_of_their_own_angle_only(real_data):
    raw = sorted((real_data / "mstar/raw/17_DEG/T72").rglob("HB*"))
    queries = [disguises(sarforge.read(path)) for path in raw]
    for split, expected in (("train", len(raw)), ("test", 0)):
        jpegs = (real_data / "mstar/soc" / split / "T72").iterdir()
        known = b"".join(fingerprint(sarforge.read(path)) for path in jpegs)
        assert recognised(queries, known).sum() == expected
