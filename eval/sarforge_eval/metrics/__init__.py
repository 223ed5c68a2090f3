"""Scores, each under one name (see docs/evaluation.md)."""

from sarforge.errors import ConfigError, suggest

HIGHER_IS_BETTER = {
    **dict.fromkeys(("top1", "accuracy", "precision_macro", "recall_macro"), True),
    **dict.fromkeys(("f1", "f1_positive", "f1_macro", "f1_of_means"), True),
    **dict.fromkeys(("iou", "iou_positive", "iou_macro"), True),
    **dict.fromkeys(("rmse", "log_rmse", "rel", "rel_log"), False),
    **dict.fromkeys(("psnr_db", "ssim", "looks", "combined"), True),
    **dict.fromkeys(("ap50", "ap75", "ap50_95", "precision", "recall"), True),
    "held_out_nll": False,
}
"""Every metric that can rank models. The ratio-image statistics aim at a value, so are not here."""


def higher_is_better(metric: str) -> bool:
    """Raises a `ConfigError` for a name that is no metric."""
    if metric not in HIGHER_IS_BETTER:
        raise ConfigError(f"'{metric}' is not a metric. {suggest(metric, HIGHER_IS_BETTER)}")
    return HIGHER_IS_BETTER[metric]
