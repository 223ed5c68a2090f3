"""Keeping part of a mixed-precision step in float32."""

import torch


def without_autocast(device: torch.device) -> torch.autocast:
    """It also takes the meta device, which torch's own context refuses."""
    return torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False)


def cpu_has_bfloat16() -> bool:
    """Whether this CPU multiplies in bfloat16. One that only emulates it is slower than float32."""
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def uses_bfloat16(precision: str, device: torch.device) -> bool:
    """What a recipe's `cluster.precision` means on this device."""
    if precision in ("float32", "bfloat16"):
        return precision == "bfloat16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return precision == "fastest" and device.type == "cpu" and cpu_has_bfloat16()
