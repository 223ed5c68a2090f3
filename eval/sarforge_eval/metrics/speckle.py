"""Scores of a reflectivity estimate. Images are (channels, rows, cols), and zero at nodata."""

from collections.abc import Callable

import numpy as np
import torch

LOOKS_WINDOW = 16
_FLATTEST_SHARE = 0.1
_TINY = 1e-30


def held_out_scores(
    slc: np.ndarray, estimate: Callable[[np.ndarray], np.ndarray]
) -> dict[str, float]:
    """Scores of R on the component y that it was not estimated from, over both directions.

    `slc` has a centred spectrum. "held_out_nll" is mean(½ log R + y² / R) with the image scaled to
    mean intensity 1, where a constant estimate gives 0.5. "held_out_ratio" is mean(2 y² / R), which
    is 1 for an unbiased estimate.
    """
    measured = slc != 0
    mean = np.mean(np.abs(slc[measured]) ** 2, dtype=np.float64)
    logs, ratios = [], []
    for seen, held_out in ((slc.real, slc.imag), (slc.imag, slc.real)):
        reflectivity = np.maximum(estimate(seen)[measured] / mean, _TINY)
        logs.append(np.log(reflectivity).mean())
        ratios.append(2 * np.mean(held_out[measured] ** 2 / mean / reflectivity))
    ratio = float(np.mean(ratios))
    return {"held_out_nll": (float(np.mean(logs)) + ratio) / 2, "held_out_ratio": ratio}


def held_out_nll(slc: np.ndarray, estimate: Callable[[np.ndarray], np.ndarray]) -> float:
    """The likelihood alone, of `held_out_scores`."""
    return held_out_scores(slc, estimate)["held_out_nll"]


def mean_gain(intensity: np.ndarray, reflectivity: np.ndarray) -> float:
    """Mean estimate over mean intensity, which is 1 if the filter keeps the radiometry."""
    measured = intensity > 0
    return float(reflectivity[measured].mean(dtype=float) / intensity[measured].mean(dtype=float))


def ratio_statistics(intensity: np.ndarray, reflectivity: np.ndarray) -> dict[str, float]:
    """Of intensity / reflectivity. The true reflectivity gives a mean of 1, and for one look a
    standard deviation of 1. An estimate has seen the pixel that it divides, so on textured ground
    even the exact posterior mean gives less. The mean is therefore no test of bias.
    """
    measured = intensity > 0
    ratio = intensity[measured] / np.maximum(reflectivity[measured].astype(np.float64), _TINY)
    return {"ratio_mean": float(ratio.mean()), "ratio_std": float(ratio.std())}


def _windows(image: np.ndarray) -> np.ndarray:
    side = min(LOOKS_WINDOW, *image.shape[1:])
    rows, cols = (size // side for size in image.shape[1:])
    cut = image[:, : rows * side, : cols * side].reshape(-1, rows, side, cols, side)
    return cut.swapaxes(2, 3).reshape(-1, side * side).astype(np.float64)


def speckle_looks(intensity: np.ndarray) -> float:
    """A speckled image's number of looks: the upper quartile of its windows' mean² / variance.

    Texture only lowers that figure, and the very flattest windows are flat by chance.
    """
    windows = _windows(intensity)
    windows = windows[((windows > 0).mean(1) > 0.9) & (windows.var(1) > 0)]
    looks = windows.mean(1) ** 2 / windows.var(1)
    return float(np.quantile(looks, 0.75)) if len(looks) else 1.0


def equivalent_looks(intensity: np.ndarray, reflectivity: np.ndarray) -> float:
    """The median mean² / variance of the estimate, over the flattest tenth of the windows.

    The speckled image chooses the windows, so they are the same for every filter.
    """
    speckled, filtered = _windows(intensity), _windows(reflectivity)
    whole = (speckled > 0).mean(1) > 0.9
    if not whole.any():
        return float("nan")
    speckled, filtered = speckled[whole], filtered[whole]
    order = np.argsort(speckled.std(1) / speckled.mean(1))
    flat = filtered[order[: max(1, round(_FLATTEST_SHARE * len(order)))]]
    return float(np.median(flat.mean(1) ** 2 / np.maximum(flat.var(1), _TINY)))


def fidelity(truth: np.ndarray, reflectivity: np.ndarray) -> dict[str, float]:
    """PSNR and SSIM of amplitudes, both clipped at the truth's 99.9th percentile, the peak."""
    true, estimated = (np.sqrt(np.maximum(r, 0), dtype=np.float64) for r in (truth, reflectivity))
    peak = np.percentile(true, 99.9) or 1.0
    true, estimated = np.minimum(true / peak, 1), np.minimum(estimated / peak, 1)
    squared_error = max(np.mean((true - estimated) ** 2), _TINY)
    return {"psnr_db": float(-10 * np.log10(squared_error)), "ssim": ssim(true, estimated)}


def ssim(first: np.ndarray, second: np.ndarray) -> float:
    """Wang et al. (2004), with an 11×11 Gaussian window of σ = 1.5, for values from 0 to 1."""
    from torchmetrics.functional.image import structural_similarity_index_measure  # slow to import

    one, other = (torch.as_tensor(image[None], dtype=torch.float64) for image in (first, second))
    _, local = structural_similarity_index_measure(
        one, other, data_range=1.0, return_full_image=True
    )
    return float(local[..., 5:-5, 5:-5].mean())  # the windows that need no padding
