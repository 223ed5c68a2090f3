"""Keeping part of a mixed-precision step in float32."""

import torch


def without_autocast(device: torch.device) -> torch.autocast:
    """It also takes the meta device, which torch's own context refuses."""
    return torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False)
