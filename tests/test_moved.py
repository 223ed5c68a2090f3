"""Programs written against an earlier release's import paths keep working."""

import pkgutil
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
import torch

from sarforge import moved


@pytest.mark.parametrize(("old", "new"), moved.MODULES.items())
def test_an_old_module_is_the_new_one(old, new):
    assert import_module(old) is import_module(new)


@pytest.mark.parametrize(("old", "new"), moved.NAMES.items())
def test_an_old_name_is_the_new_one(old, new):
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)


def test_old_paths_work_as_a_programs_first_imports():
    program = (
        "from sarforge_platform.shards.sample import Sample;"
        "from sarforge import settings;"
        "import sarforge.labels.legend;"
        "from sarforge.data.shards import sample;"
        "assert Sample is sample.Sample and settings.read_yaml and sarforge.labels.legend.Legend"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_module_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("sarforge.labels.nothing")


def test_retired_functions_answer_as_they_did(tmp_path):
    from sarforge.inference.scenes import mirrored_into, scene_level, scene_of
    from sarforge.io.evidence import kind_from_names
    from sarforge_platform.infer.products import find_products

    from sarforge.io.image import SarImage
    from sarforge_platform.stream.batches import widen

    pixels = np.array([[[1, 4, 16, 0]]], np.float32)
    assert scene_level(scene_of(SarImage(pixels))) == pytest.approx(4)
    assert mirrored_into(pixels, pixels[0] > 0)[0, 0, 3] in (4, 16)
    assert [kind_from_names(n) for n in (["i_VV", "q_VV"], ["Sigma0_db"], [])] == [
        "complex",
        "db",
        None,
    ]
    bits = np.array([[1.5, -2]], np.float16).view(np.int16).astype(np.int32)
    assert widen(bits, np.float32([2])).tolist() == [[3, -4]]
    np.save(tmp_path / "a.npy", pixels)
    assert [product.name for product in find_products([tmp_path], tmp_path / "out")] == ["a"]


def test_the_retired_branch_of_a_transformer_is_timms():
    from sarforge.nets.vit_cpu import Attention, Gelu, residual
    from timm.models.vision_transformer import Block

    block, tokens = Block(8, 2, qkv_bias=True), torch.randn(2, 5, 8)
    mixed = residual(tokens, None, block.norm1, block.attn.qkv, Attention(2), block.attn.proj)
    ours = residual(mixed, None, block.norm2, block.mlp.fc1, Gelu(), block.mlp.fc2)
    torch.testing.assert_close(ours, block(tokens))
