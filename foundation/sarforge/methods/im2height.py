"""The supervised baseline for height."""

from typing import Literal

import torch
from torch import nn

from sarforge.data.batch import Batch
from sarforge.errors import DataError
from sarforge.losses.supervised import height_loss
from sarforge.methods.base import DataSummary, Losses, Method, MethodConfig
from sarforge.methods.merlin import check_patch
from sarforge.nets.dense.im2height import Im2Height, Im2HeightConfig


class Im2HeightBaselineConfig(MethodConfig):
    """The `method` section of the `im2height` recipes."""

    name: Literal["im2height"] = "im2height"
    network: Im2HeightConfig = Im2HeightConfig()


class Im2HeightBaseline(Method):
    """Learns heights from labels alone."""

    Config = Im2HeightBaselineConfig
    centres_chips = False

    def __init__(self, config: Im2HeightBaselineConfig, data: DataSummary) -> None:
        super().__init__()
        if "height" not in data.layers:
            raise DataError(
                "im2height learns from heights, and no sample has any. Ingest with --heights."
            )
        self.network = Im2Height(config.network)
        check_patch(self.network, data)

    def forward(self, batch: Batch) -> Losses:
        assert batch.height_m is not None
        estimate = self.network.predict(batch.pixels)["height_m"][:, 0]
        known = torch.where(batch.valid, batch.height_m, torch.nan)
        return Losses({"height": height_loss(estimate, known)})

    def frozen(self) -> Im2Height:
        return self.network

    def blocks(self) -> list[nn.Module]:
        return [*self.network.encoder, *self.network.decoder]
