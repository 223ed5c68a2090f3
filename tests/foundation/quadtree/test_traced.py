import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sarforge.quadtree import traced
from sarforge.quadtree.forest import Forest
from sarforge.quadtree.refiner import Refiner, RefinerInfo

KEEPS = st.sampled_from([0.2, 0.8, 0.9999])


@settings(max_examples=12)
@given(st.integers(1, 70), st.integers(1, 40), st.integers(1, 3), KEEPS, KEEPS)
def test_tensor_operations_give_what_the_compiled_loops_do(rows, cols, levels, theta, psi):
    rng = np.random.default_rng(rows)
    sites = rng.normal(size=(90, 3)).astype(np.float32)
    forest = Forest.grow(sites, (sites + rng.normal(size=(90, 3))).argmax(1), np.ones(90), 3, 0)
    record = {"channels": 1, "level": 1, "model_sha256": "", "theta": theta, "psi": psi}
    info = RefinerInfo(
        classes=tuple("abcd"), prior=(0.5, 0, 0.3, 0.2), widths=[3] * levels, **record
    )
    refiner = Refiner(info, [forest] * levels)
    shapes = [(-(-rows // 2**level), -(-cols // 2**level), 3) for level in range(levels)]
    observed = [rng.normal(size=shape).astype(np.float32) for shape in shapes]
    batch = [torch.from_numpy(level).permute(2, 0, 1)[None] for level in observed]
    expected = refiner.infer(refiner.evidence(observed))
    np.testing.assert_allclose(traced.probabilities(refiner, batch)[0], expected, atol=1e-4)
