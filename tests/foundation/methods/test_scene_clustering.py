from dataclasses import replace

import numpy as np
import pytest
import torch

from sarforge.errors import ConfigError, DataError
from sarforge.methods import build_method
from sarforge.methods.scene_clustering import SceneClusteringConfig
from sarforge.nets import build_network
from sarforge.nets.dense.lanet import Attention
from support.methods import DATA, global_batch
from support.models import tiny_model

TINY = {"width": 8, "stages": 2, "resnet": "resnet18"}


def method_of(data=DATA, **settings):
    torch.manual_seed(0)
    return build_method(SceneClusteringConfig(**{"network": TINY, **settings}), data)


def millions(module):
    return sum(parameter.numel() for parameter in module.parameters()) / 1e6


def test_the_networks_have_the_published_sizes():
    with torch.device("meta"):
        method = method_of(replace(DATA, classes=tuple("abcdefg"), class_pixels=()), network={})
        others = [millions(build_network({"name": name})) for name in ("fcn-se", "deeplabv3")]
    found = [millions(method.frozen()), millions(method), *others]
    assert found == pytest.approx([2.83, 2.91, 2.83, 39.05], rel=0.02)


@pytest.mark.parametrize("name", ["lanet", "fcn-se", "deeplabv3", "pspnet"])
def test_every_network_trains_repeatably_and_maps_an_image_of_any_size(name):
    method, batch = method_of(network={**TINY, "name": name, "stages": 3}), global_batch()
    loss = method(batch).total()
    loss.backward()
    assert all(parameter.grad is not None for parameter in method.parameters())
    assert method(batch).total() == loss
    model, image = tiny_model(method.frozen().config.model_dump()), np.ones((37, 90))
    np.testing.assert_allclose(model.predict(image)["probabilities"].sum(0), image, atol=1e-5)
    sizes = [(-(-37 // stride), -(-90 // stride)) for stride in model.network.strides]
    assert [maps.shape[1:] for maps in model.features(image)] == sizes


@pytest.mark.parametrize(("window", "reaches"), [(2, False), (None, True)])
def test_patch_attention_is_local_and_squeeze_and_excitation_is_not(window, reaches):
    torch.manual_seed(0)
    attention, features = Attention(8, 3, window), torch.ones(1, 3, 16, 16)
    guide = torch.randn(1, 8, 8, 8)
    changed = guide.clone()
    changed[..., :2, :2] += 50
    before, after = attention(features, guide), attention(features, changed)
    assert ((before > 1) & (before < 2)).all()
    assert not torch.equal(before[..., 0, 0], after[..., 0, 0])
    assert torch.equal(before[..., 8:, 8:], after[..., 8:, 8:]) != reaches


def test_labels_follow_their_pixels_through_the_augmentation():
    views = {"size": 24, "rotation_deg": 40, "flip": "both", "zoom": 1.5}
    batch = global_batch()
    batch = replace(batch, pixels=(100.0 ** batch.mask[:, None]).to(torch.complex64))
    images, mask = method_of(views=views).views(batch)
    assert mask.unique().tolist() == [-1, 0, 1]
    assert torch.equal(images[:, 0][mask >= 0] > 0.6, mask[mask >= 0] == 1)
    assert not torch.equal(*mask.chunk(2))


@pytest.mark.parametrize("overlap", [True, False])
def test_views_share_pixels_only_if_they_may_overlap(overlap):
    views = {"size": 16, "overlap": overlap, "gain_db": 0, "rotation_deg": 30}
    numbered = 1.01 ** torch.arange(1024.0).view(32, 32).expand(8, 1, 32, 32)
    batch = replace(global_batch(), pixels=numbered.to(torch.complex64))
    first, second = method_of(views=views).views(batch)[0].chunk(2)
    assert any(torch.isin(a, b).any() for a, b in zip(first, second, strict=True)) == overlap


def test_unlabelled_samples_feed_the_contrastive_terms_alone():
    method, batch = method_of(), global_batch()[3:]
    terms = method(batch).terms
    assert terms["segmentation"] == 0
    stem = next(method.network.parameters())
    for name in ("instance", "cluster"):
        assert torch.autograd.grad(terms[name], stem, retain_graph=True)[0].abs().sum() > 0


def test_each_term_has_its_own_lambda():
    losses = method_of(lambda_segmentation=2, lambda_instance=3, lambda_cluster=5)(global_batch())
    segmentation, instance, cluster = losses.terms.values()
    torch.testing.assert_close(losses.total(), 2 * segmentation + 3 * instance + 5 * cluster)
    assert list(method_of(lambda_instance=0)(global_batch()).terms) == ["segmentation", "cluster"]


def test_all_channels_go_in_together_unless_the_recipe_says_otherwise():
    stack = replace(DATA, channels=5)
    assert method_of(stack).frozen().config.channels == 5
    assert method_of(stack, network={**TINY, "channels": 1}).frozen().config.channels == 1


def test_data_and_views_that_do_not_suit_it_are_refused():
    with pytest.raises(DataError, match="--masks"):
        method_of(replace(DATA, layers=()))
    with pytest.raises(DataError, match="one class"):
        method_of(replace(DATA, classes=("a",)))
    for size in (20, 40):
        with pytest.raises(ConfigError, match=r"method\.views\.size"):
            method_of(views={"size": size})
