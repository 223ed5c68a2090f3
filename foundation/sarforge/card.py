"""The model card that accompanies a checkpoint."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sarforge.checkpoint import ModelInfo


def model_card(info: "ModelInfo") -> str:
    return f"# {info.method} model\n\nTrained for {info.steps} steps.\n"
