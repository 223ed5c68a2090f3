import math
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

from sarforge.errors import ConfigError, DataError
from sarforge.losses.merlin import merlin_loss
from sarforge.losses.supervised import class_weights, height_loss, segmentation_loss
from sarforge.methods import build_method
from sarforge_platform.recipe import load_recipe
from support.methods import DATA, global_batch, replica_of


def method_of(recipe, *overrides, **data):
    return build_method(load_recipe(recipe, overrides).method, replace(DATA, **data))


def test_the_loss_is_the_gaussian_likelihood_of_a_component():
    torch.manual_seed(0)
    log_reflectivity, held_out = torch.randn(100), torch.randn(100)
    component = torch.distributions.Normal(0, (log_reflectivity.exp() / 2).sqrt())
    expected = -component.log_prob(held_out) - math.log(math.pi) / 2
    torch.testing.assert_close(merlin_loss(log_reflectivity, held_out), expected)


def test_a_badly_missed_target_gives_a_finite_loss_that_raises_the_estimate():
    log_reflectivity = torch.tensor([-200.0], requires_grad=True)
    merlin_loss(log_reflectivity, torch.tensor([1e4])).backward()
    assert -math.inf < log_reflectivity.grad < 0


def test_two_classes_give_weighted_binary_cross_entropy_over_the_labelled_pixels():
    torch.manual_seed(0)
    logit, mask = torch.randn(2, 4, 4), torch.randint(-1, 2, (2, 4, 4))
    known, logits = mask >= 0, torch.stack([0 * logit, logit], 1)
    expected = F.binary_cross_entropy_with_logits(
        logit[known], mask[known].float(), pos_weight=torch.tensor(9.0)
    )
    torch.testing.assert_close(
        segmentation_loss(logits, mask, class_weights((90, 10), 1)), expected
    )


def test_unknown_heights_are_left_out():
    assert height_loss(torch.tensor([1.0, 5, 2]), torch.tensor([4, torch.nan, 3])) == (9 + 1) / 2


@pytest.mark.parametrize("swap", [False, True])
def test_the_network_never_sees_the_part_it_is_scored_on(swap):
    method, batch = (
        method_of("merlin", "method.network.width=3", f"method.swap={swap}"),
        global_batch(),
    )
    real, imaginary = batch.pixels.real, batch.pixels.imag
    pairs = [(real, imaginary), (imaginary, real)][: 1 + swap]
    losses = [
        merlin_loss(method.network.log_reflectivity(x), y)[batch.valid[:, None]] for x, y in pairs
    ]
    torch.testing.assert_close(method(batch).total(), torch.cat(losses).mean())


@pytest.mark.parametrize(
    ("missing", "idle"),
    [
        (("mask", "height_m"), ("segmentation_head", "height_head")),
        (("mask",), ("segmentation_head",)),
        (("height_m",), ("height_head",)),
    ],
)
def test_a_batch_without_labels_moves_all_but_their_heads(missing, idle):
    replica = replica_of("merlin-multitask", "optimiser.weight_decay=0.1")
    replica.train_step(global_batch(0), 0)  # gives every parameter momentum
    batch, blank = global_batch(1), {"mask": -1, "height_m": torch.nan}
    batch = replace(
        batch, **{name: torch.full_like(getattr(batch, name), blank[name]) for name in missing}
    )
    before = replica.frozen_weights()
    replica.train_step(batch, 1)
    for name, weight in replica.frozen_weights().items():
        assert torch.equal(weight, before[name]) == name.startswith(idle), name


@pytest.mark.parametrize("tasks", ["S", "R", "D", "SR", "SD", "RD", "SRD"])
def test_any_lambda_may_be_zero(tasks):
    names = {"S": "segmentation", "R": "height", "D": "despeckle"}
    outputs = {"S": "probabilities", "R": "height_m", "D": "reflectivity"}
    weights = {name: 0.5 * (letter in tasks) for letter, name in names.items()}
    method = method_of(
        "merlin-multitask-cpu", *(f"method.lambda_{n}={w}" for n, w in weights.items())
    )
    losses = method(global_batch())
    losses.total().backward()
    assert set(losses.terms) == {names[letter] for letter in tasks}
    torch.testing.assert_close(losses.total(), sum(losses.terms.values()) / 2)
    assert set(method.frozen().outputs) == {outputs[letter] for letter in tasks}
    assert all(parameter.grad.isfinite().all() for parameter in method.parameters())


@pytest.mark.parametrize(
    ("recipe", "overrides", "data", "error", "message"),
    [
        (
            "merlin-cpu",
            (),
            {"amplitude_sensors": ("grd",)},
            DataError,
            "imaginary.*amplitude-only: grd",
        ),
        ("merlin-multitask-cpu", (), {"amplitude_sensors": ("grd",)}, DataError, "input=amplitude"),
        ("merlin-multitask-cpu", (), {"layers": ("mask",)}, DataError, "lambda_height=0"),
        ("merlin-multitask-cpu", (), {"classes": ("a",)}, DataError, "two or more"),
        (
            "merlin-multitask-cpu",
            ["method.network.input=amplitude"],
            {},
            ConfigError,
            "lambda_despeckle=0",
        ),
        (
            "unet-baseline-cpu",
            ["method.lambda_segmentation=0"],
            {},
            ConfigError,
            "nothing to learn",
        ),
        ("im2height-cpu", (), {"layers": ()}, DataError, "--heights"),
        ("merlin-cpu", (), {"patch": 100}, ConfigError, "Use 104"),
    ],
)
def test_unsuitable_data_is_refused_with_the_reason(recipe, overrides, data, error, message):
    with pytest.raises(error, match=message):
        method_of(recipe, *overrides, **data)


def test_the_unet_baseline_learns_from_amplitude_only_sensors():
    method, batch = method_of("unet-baseline-cpu", amplitude_sensors=("grd",)), global_batch()
    without_phase = replace(batch, pixels=batch.pixels.abs().to(torch.complex64))
    torch.testing.assert_close(method(without_phase).total(), method(batch).total())


def test_reorienting_moves_the_validity_mask_with_the_pixels():
    """Invalid pixels are far brighter, so scoring even one would swamp the loss."""
    method, batch = method_of("merlin-cpu", "method.network.width=2"), global_batch()
    method.network.output[0].weight.data.zero_()
    spoiled = replace(batch, pixels=torch.where(batch.valid[:, None], batch.pixels, 1e3))
    torch.testing.assert_close(method(spoiled).total(), method(batch).total())
