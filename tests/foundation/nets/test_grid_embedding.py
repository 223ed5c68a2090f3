import numpy as np
import pytest
import torch

from sarforge.core.rng import SampleRng
from sarforge.errors import ConfigError
from sarforge.models.checkpoint import ModelInfo
from sarforge.models.frozen import FrozenModel
from sarforge.nets import build_network
from sarforge.nets.embedding.neck import centre_square
from sarforge.nets.embedding.whitening import Whitening

VIT = {"name": "vit", "stem": [4, 8, 8, 12], "width": 12, "depth": 1, "heads": 2, "image": None}
CONVNET = {"name": "convnet", "widths": [4, 8, 12]}
both = pytest.mark.parametrize("network", [VIT, CONVNET], ids=["vit", "convnet"])


def model_of(network, **changes):
    torch.manual_seed(0)
    config = network | {"pooling": "grid", "window": 16} | changes
    return FrozenModel(build_network(config), ModelInfo(network=config, method="untrained"))


def image_of(rows, cols):
    return np.random.default_rng(0).rayleigh(size=(rows, cols)).astype(np.float32)


@both
@pytest.mark.parametrize("shape", [(16, 16), (17, 33), (26, 41)])
def test_the_embedding_is_that_of_the_central_window_at_any_size(network, shape):
    model, image = model_of(network), image_of(*shape)
    row, col = ((side - 16) // 2 for side in shape)
    centre = model.embed(image[row : row + 16, col : col + 16], level=1)
    assert centre.shape == (4 * 12,)
    np.testing.assert_array_equal(model.embed(image, level=1), centre)


@pytest.mark.parametrize("side", [3, 10, 15])
def test_a_small_image_is_mirrored_out_around_its_centre(side):
    image, spare = image_of(side, side), 16 - side
    expected = np.pad(image, (spare - spare // 2, spare // 2), mode="symmetric")
    np.testing.assert_array_equal(centre_square(torch.from_numpy(image), 16), expected)


@both
def test_a_mirrored_embedding_is_blind_to_that_flip_alone(network):
    model, image = model_of(network, mirror="cols"), image_of(16, 16)
    np.testing.assert_allclose(model.embed(image), model.embed(image[:, ::-1]), atol=1e-5)
    assert not np.allclose(model.embed(image), model.embed(image[::-1]), atol=1e-5)


@both
def test_a_layout_follows_the_learned_features_at_its_own_length(network):
    image = image_of(16, 16)
    plain, model = (model_of(network, mirror="cols", layout=length) for length in (0, 2))
    plain.network.load_state_dict(model.network.state_dict(), strict=False)
    learned, whole = plain.embed(image), model.embed(image)
    np.testing.assert_allclose(whole[:48], learned / np.linalg.norm(learned), atol=1e-6)
    assert np.linalg.norm(whole[48:]) == pytest.approx(2)
    np.testing.assert_allclose(model.embed(image[:, ::-1]), whole, atol=1e-5)
    assert not np.allclose(model.embed(image[::-1])[48:], whole[48:], atol=1e-3)


@both
def test_a_layout_needs_a_grid(network):
    with pytest.raises(ConfigError, match="layout needs pooling: grid"):
        model_of(network, layout=1, pooling="mean")


def test_kept_tokens_return_to_their_own_cells():
    vit = model_of(VIT).network
    for block in vit.backbone.blocks:
        block.attn.proj.weight.zero_()  # so that no token depends on another
    image = torch.rand(6, 1, 16, 16)
    whole = vit.encode(image).unflatten(1, (4, 12))
    masked = vit.encode(image, SampleRng(torch.arange(6)), token_drop=0.25).unflatten(1, (4, 12))
    kept = masked.any(2)
    assert kept.sum(1).tolist() == [3] * 6 and len(kept.unique(dim=0)) > 1
    torch.testing.assert_close(masked[kept], whole[kept] * 4 / 3)


@both
def test_a_window_must_hold_whole_tokens(network):
    with pytest.raises(ConfigError, match="window: 20 is not a multiple of the token size, 8"):
        model_of(network, window=20)


def test_whitening_of_differences_evens_out_what_changes_between_views():
    torch.manual_seed(0)
    whitening, objects = Whitening(2, 1e-4, of_differences=True), torch.randn(256, 2) * 50
    first, second = (objects + torch.randn(256, 2) * torch.tensor([5.0, 1.0]) for _ in range(2))
    for _ in range(400):
        whitening.update_pair(whitening(first), second)
    gaps = whitening.eval()(first) - whitening(second)
    covariance = gaps.T.cov()
    torch.testing.assert_close(covariance / covariance[0, 0], torch.eye(2), atol=0.01, rtol=0)


def test_a_whitening_that_has_been_used_follows_new_weights():
    whitening = Whitening(2, 1e-4).eval()
    whitening(torch.ones(1, 2))
    whitening.load_state_dict({"mean": torch.zeros(2), "covariance": torch.tensor([4, 1]).diag()})
    first, second = whitening(torch.ones(1, 2))[0].tolist()
    assert second / first == pytest.approx(2, abs=0.01)
