import pytest
import torch
from timm.layers import SwiGLU
from timm.models.vision_transformer import Block
from torch.utils.flop_counter import FlopCounterMode

from sarforge.nets.layers.vit_block import VitBlock

GAINS = {
    "no dropping": None,
    "some dropped": torch.tensor([[0, 0], [0, 1.25], [1.25, 0], [1.25, 2], [0.5, 1.25]]),
    "all dropped": torch.zeros(5, 2),
}
VARIANTS = {
    "no bias": {"qkv_bias": False},
    "layer scale": {"init_values": 0.5},
    "normed queries": {"qk_norm": True},
    "SwiGLU": {"mlp_layer": SwiGLU},
    "tanh GELU": {"act_layer": lambda: torch.nn.GELU("tanh")},
    "RMS norm": {"norm_layer": torch.nn.RMSNorm},
}


def timm_block(**options):
    """In float64, with no parameter left at 0 or 1."""
    torch.manual_seed(0)
    block = Block(12, 3, **{"qkv_bias": True} | options).double()
    for parameter in block.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return block


def assert_equals_timm(plain, gains, first_only, training=True):
    tokens = torch.randn(5, 7, 12, dtype=torch.float64, requires_grad=True)
    fast = VitBlock(plain).train(training)(tokens, gains, first_only)
    gain = (torch.ones(5, 2) if gains is None else gains)[:, :, None, None]
    expected = tokens + gain[:, 0] * plain.ls1(plain.attn(plain.norm1(tokens)))
    expected = expected + gain[:, 1] * plain.ls2(plain.mlp(plain.norm2(expected)))
    results, inputs = [fast, expected[:, :1] if first_only else expected], [*plain.parameters()]
    torch.testing.assert_close(*results)
    gradients = (torch.autograd.grad(r.sin().sum(), [tokens, *inputs]) for r in results)
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("gains", GAINS)
@pytest.mark.parametrize("first_only", [False, True])
@pytest.mark.parametrize("training", [False, True])
def test_a_block_with_dropped_paths_equals_timms_in_values_and_gradients(
    gains, first_only, training
):
    assert_equals_timm(timm_block(), GAINS[gains], first_only, training)


@pytest.mark.parametrize("first_only", [False, True])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_block_of_another_design_equals_timms(variant, first_only):
    assert_equals_timm(timm_block(**VARIANTS[variant]), GAINS["some dropped"], first_only)


def test_a_last_blocks_patch_tokens_cost_only_their_attention_inputs():
    block, tokens = VitBlock(Block(48, 3, qkv_bias=True)), torch.randn(8, 50, 48)

    def flops(*arguments):
        with FlopCounterMode(display=False) as counter:
            block(tokens, *arguments)
        return counter.get_total_flops()

    assert flops(None, True) < flops() * 0.28  # 3 of a token's 12 width² products
