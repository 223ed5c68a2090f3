"""The compiled inner loops of MPM inference, on (rows, cols, classes) float32 arrays.

A transition matrix is `spread + extra·I`: the two numbers are all that these loops are given.
"""

import numpy as np

from sarforge.quadtree.jit import compiled

_TINY = np.float32(1e-20)
_CHUNK_VALUES = 4096
"""Of the sites' matrices that a scan holds at once, to stay in the first-level cache."""


@compiled
def send_up(
    children: np.ndarray, prior: np.ndarray, spread: float, extra: float, parents: np.ndarray
) -> None:
    """Multiply each parent by Σ_x P(x | y^d) P(x | parent) / P(x) of each child, and normalise."""
    rows, cols, classes = children.shape
    for row in range(rows):
        for col in range(cols):
            total, norm = 0.0, 0.0
            for x in range(classes):
                total += children[row, col, x] / prior[x]
            for x in range(classes):
                message = spread * total + extra * children[row, col, x] / prior[x]
                parents[row >> 1, col >> 1, x] *= message
                norm += parents[row >> 1, col >> 1, x]
            for x in range(classes):
                parents[row >> 1, col >> 1, x] = parents[row >> 1, col >> 1, x] / norm + _TINY


@compiled
def scan_down(
    path: np.ndarray,
    backwards: bool,
    upward: np.ndarray,
    factor: np.ndarray,
    parents: np.ndarray,
    transitions: np.ndarray,
    first: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add P(x_s | Y) of one scan to `total`. `first` is that of the site where the scan starts.

    With w = `upward`·`factor`, parent i and predecessor j, the local term is
    w_x (a + b δ_xi)(c + d δ_xj) / Z_ij, where (a, b, c, d) are the `transitions`. The deltas
    collapse its sums, so a site costs classes² and not classes³. Only the product with the
    predecessor's posterior must wait its turn; all else runs over a chunk of sites as vectors.
    """
    count, classes = len(path), upward.shape[2]
    a, b, c, d = transitions[0], transitions[1], transitions[2], transitions[3]
    zero, chunk = np.float32(0), max(8, _CHUNK_VALUES // classes**2 // 8 * 8)
    sites = np.zeros((chunk, 2), np.uint32)
    w, parent = np.ones((classes, chunk), np.float32), np.ones((classes, chunk), np.float32)
    w_sum, ratio_sum = np.empty(chunk, np.float32), np.empty(chunk, np.float32)
    step = np.empty((classes, classes, chunk), np.float32)  # P(x | predecessor j), as [j, x]
    chain, norm = np.empty((chunk + 1, classes), np.float32), np.empty(chunk, np.float32)
    end = count - 1 if backwards else 0
    for x in range(classes):
        chain[0, x] = first[x]
        total[path[end, 0], path[end, 1], x] += first[x]

    for start in range(1, count, chunk):
        size = min(chunk, count - start)
        for s in range(size):
            place = count - 1 - start - s if backwards else start + s
            sites[s, 0], sites[s, 1] = path[place, 0], path[place, 1]
        for x in range(classes):
            for s in range(size):
                row, col = sites[s, 0], sites[s, 1]
                w[x, s] = upward[row, col, x] * factor[x]
                parent[x, s] = parents[row >> 1, col >> 1, x]
        for s in range(size):
            w_sum[s] = zero
        for x in range(classes):
            for s in range(size):
                w_sum[s] += w[x, s]

        for j in range(classes):
            for s in range(size):
                ratio_sum[s] = zero
            for i in range(classes):
                own = b * (c + d) if i == j else b * c
                for s in range(size):
                    ratio = parent[i, s] / (a * (c * w_sum[s] + d * w[j, s]) + own * w[i, s])
                    step[j, i, s] = ratio
                    ratio_sum[s] += ratio
            for x in range(classes):
                spatial = c + d if x == j else c
                for s in range(size):
                    step[j, x, s] = spatial * w[x, s] * (a * ratio_sum[s] + b * step[j, x, s])

        for s in range(size):
            norm[s] = zero
            for x in range(classes):
                value = zero
                for j in range(classes):
                    value += step[j, x, s] * chain[s, j]
                chain[s + 1, x] = value
                norm[s] += value
        # Each step keeps the sum at 1, but rounding compounds along a scan and down the levels.
        for x in range(classes):
            for s in range(size):
                total[sites[s, 0], sites[s, 1], x] += chain[s + 1, x] / norm[s]
            chain[0, x] = chain[size, x] / norm[size - 1]
