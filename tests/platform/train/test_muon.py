import pytest
import torch
from torch import nn

from sarforge.core.muon import orthogonalised
from sarforge_platform.train.optimiser import build_optimiser


@pytest.mark.parametrize("shape", [(16, 96), (96, 16)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_out_their_values(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    result = left.T @ orthogonalised(left * torch.linspace(1, 20, 16) @ right) @ right.T
    assert ((result.diag() > 0.6) & (result.diag() < 1.3)).all()
    assert (result - result.diag().diag()).abs().max() < 1e-3


def test_muon_moves_hidden_matrices_and_leaves_the_rest_to_adamw():
    def steps(muon_rate):
        torch.manual_seed(0)
        layers = nn.Sequential(nn.Linear(16, 96), nn.ReLU(), nn.Linear(96, 16))
        before, optimiser = (
            [p.clone() for p in layers.parameters()],
            build_optimiser(layers, muon_rate),
        )
        layers(torch.randn(64, 16)).sin().sum().backward()
        optimiser.step()
        return [
            (after - one).detach() for after, one in zip(layers.parameters(), before, strict=True)
        ]

    adamw, muon = steps(None), steps(1.0)
    assert [torch.equal(a, m) for a, m in zip(adamw, muon, strict=True)] == [
        True,
        True,
        False,
        True,
    ]
    assert (adamw[2] * muon[2]).sum() > 0
    assert torch.linalg.matrix_norm(muon[2], 2) == pytest.approx(0.2 * 1e-3 * 96**0.5, rel=0.3)
