"""A random forest as plain arrays: scikit-learn grows it, and compiled code walks it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sarforge.quadtree.jit import compiled

LEAF = -1
_BLOCK = 512
_MIN_LEAF, _MAX_DEPTH = 3, 16


@dataclass(frozen=True, eq=False)
class Forest:
    """The nodes of all trees, one after another. Raises ValueError unless every walk is safe."""

    width: int
    """Features of a site."""
    roots: np.ndarray
    """(trees,) int32 nodes."""
    feature: np.ndarray
    """(nodes,) int32, or `LEAF`."""
    threshold: np.ndarray
    """(nodes,) float32."""
    children: np.ndarray
    """(nodes, 2) int32 later nodes: for a feature up to the threshold, and over it."""
    chances: np.ndarray
    """(nodes, classes) float32."""

    def __post_init__(self) -> None:
        nodes = self.feature.size
        for name, dtype, shape in (
            ("roots", np.int32, (self.roots.size,)),
            ("feature", np.int32, (nodes,)),
            ("threshold", np.float32, (nodes,)),
            ("children", np.int32, (nodes, 2)),
            ("chances", np.float32, (nodes, self.chances.size // max(nodes, 1))),
        ):
            array = getattr(self, name)
            if array.dtype != dtype or array.shape != shape or not array.size:
                raise ValueError(f"{name} is {array.dtype} of shape {array.shape}")
        splits = np.flatnonzero(self.feature != LEAF)
        children = self.children[splits]
        for fault, is_sound in {
            "a root is no node": (self.roots >= 0) & (self.roots < nodes),
            "a node reads no feature": (self.feature >= LEAF) & (self.feature < self.width),
            "a child is no later node": (children > splits[:, None]) & (children < nodes),
            "a threshold is not finite": np.isfinite(self.threshold),
            "a chance is negative": self.chances >= 0,
            "a node's chances do not sum to 1": abs(self.chances.sum(1) - 1) < 1e-3,
        }.items():
            if not is_sound.all():
                raise ValueError(fault)

    @classmethod
    def grow(
        cls, sites: np.ndarray, labels: np.ndarray, weights: np.ndarray, trees: int, seed: int
    ) -> "Forest":
        """`sites` are (sites, features). The classes are the distinct `labels`, in order."""
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(
            trees, min_samples_leaf=_MIN_LEAF, max_depth=_MAX_DEPTH, random_state=seed
        )
        return cls.of_trees([each.tree_ for each in forest.fit(sites, labels, weights).estimators_])

    @classmethod
    def of_trees(cls, trees: Sequence[Any]) -> "Forest":
        """From the `tree_` of each of scikit-learn's estimators."""
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = [
            np.stack([tree.children_left, tree.children_right], 1) + root
            for tree, root in zip(trees, roots, strict=True)
        ]
        exact = np.concatenate([tree.threshold for tree in trees])
        nearest = exact.astype(np.float32)
        # Rounded down, a threshold parts float32 values exactly as it did.
        threshold = np.where(nearest > exact, np.nextafter(nearest, np.float32("-inf")), nearest)
        counts = np.concatenate([tree.value[:, 0] for tree in trees])
        return cls(
            int(trees[0].n_features),
            roots.astype(np.int32),
            np.concatenate([tree.feature for tree in trees]).clip(LEAF).astype(np.int32),
            threshold,
            np.concatenate(children).astype(np.int32),
            (counts / counts.sum(1, keepdims=True)).astype(np.float32),
        )

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        """(..., classes) mean chances of the leaves that (..., features) `sites` reach."""
        if sites.shape[-1] != self.width:
            raise ValueError(f"The forest reads {self.width} features, not {sites.shape[-1]}.")
        flat = np.ascontiguousarray(sites, np.float32).reshape(-1, self.width)
        total = _walk(flat, self.roots, self.feature, self.threshold, self.children, self.chances)
        return (total / len(self.roots)).reshape(*sites.shape[:-1], -1)


@compiled
def _walk(
    sites: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    children: np.ndarray,
    chances: np.ndarray,
) -> np.ndarray:
    total = np.zeros((len(sites), chances.shape[1]), np.float32)
    for start in range(0, len(sites), _BLOCK):  # a block of sites and one tree stay in the cache
        for root in roots:
            for site in range(start, min(start + _BLOCK, len(sites))):
                node = root
                while feature[node] != LEAF:
                    node = children[node, int(sites[site, feature[node]] > threshold[node])]
                for x in range(chances.shape[1]):
                    total[site, x] += chances[node, x]
    return total
