import pytest
import timm
import torch

from sarforge.core.rng import SampleRng
from sarforge.nets.backbones.vit import Vit, VitConfig
from sarforge.nets.embedding.whitening import Whitening


def small(**changes):
    torch.manual_seed(0)
    return Vit(VitConfig(**{"width": 24, "depth": 3, "heads": 2, "image": 32} | changes))


@pytest.mark.parametrize("pooling", ["token", "mean"])
@pytest.mark.parametrize("size", ["vit_tiny_patch16_224", "vit_small_patch14_reg4_dinov2"])
def test_the_fast_path_equals_plain_timm_at_any_image_size(size, pooling):
    vit = small(size=size, pooling=pooling).eval()
    plain = timm.create_model(vit.timm_name, **vit.timm_arguments).eval()
    plain.load_state_dict(vit.backbone.state_dict())
    image = torch.rand(2, 1, 24, 40)
    torch.testing.assert_close(vit.encode(image), plain(image))


def test_each_sample_drops_its_own_tokens_and_the_class_token_stays():
    vit, seen = small(drop_path=0), []
    vit.backbone.blocks[0].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    image = torch.rand(1, 1, 64, 64).expand(2, -1, -1, -1)
    vit.encode(image)
    vit.encode(image, SampleRng(torch.tensor([1, 2])), token_drop=0.3)
    kept = [set(torch.cdist(tokens, seen[0][0]).argmin(1).tolist()) for tokens in seen[1]]
    assert [len(k) for k in kept] == [46, 46] and kept[0] != kept[1]
    assert torch.equal(seen[1][:, 0], seen[0][:, 0])


@pytest.mark.parametrize("first_only", [False, True])
def test_stochastic_depth_equals_scaling_the_branches_of_a_plain_block(first_only):
    block, tokens = small().backbone.blocks[0], torch.randn(4, 5, 24, requires_grad=True)
    gains = torch.tensor([[0, 0], [0, 1.25], [1.25, 0], [1.25, 1.25]])
    plain = tokens + gains[:, 0, None, None] * block.attn(block.norm1(tokens))
    plain = plain + gains[:, 1, None, None] * block.mlp(block.norm2(plain))
    results = [block(tokens, gains, first_only), plain[:, :1] if first_only else plain]
    torch.testing.assert_close(*results)
    inputs = [tokens, *block.parameters()]
    torch.testing.assert_close(*(torch.autograd.grad(r.square().sum(), inputs) for r in results))


def test_a_stem_gives_a_map_at_each_stride():
    vit = small(stem=(4, 8, 8, 12))
    shapes = [tuple(m.shape[1:]) for m in vit.pyramid(torch.rand(2, 1, 16, 24))]
    assert vit.strides == (2, 4, 8) and shapes == [(4, 8, 12), (8, 4, 6), (24, 2, 3)]


def test_whitening_leaves_training_alone_and_then_follows_its_formula():
    torch.manual_seed(0)
    whitening, features = Whitening(3, 1e-3), torch.randn(64, 3) @ torch.randn(3, 3) + 5
    for _ in range(800):
        assert whitening(features) is features
    covariance = features.T.cov(correction=0)
    values, vectors = torch.linalg.eigh(covariance / covariance.norm())
    matrix = vectors * ((values + 1e-3) / (1 + 1e-3)).rsqrt() @ vectors.T
    expected = (features - features.mean(0)) @ matrix
    torch.testing.assert_close(whitening.eval()(features), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("depth", [1, 3])
def test_views_of_several_sizes_in_one_pass_give_what_each_gives_alone(depth):
    vit, images = (
        small(depth=depth, drop_path=0.5),
        [torch.rand(3, 1, 32, 32), torch.rand(5, 1, 16, 16)],
    )

    def views():
        return [(image, SampleRng(torch.arange(len(image)))) for image in images]

    outcomes = vit.encode_views(views(), 0.3), [vit.encode(*view, 0.3) for view in views()]
    gradients = [torch.autograd.grad(torch.cat(o)[:, 0].sum(), vit.parameters()) for o in outcomes]
    torch.testing.assert_close(*outcomes)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)
