"""SAFE on a `pyramid-vit`, as in the `safe-general` recipes: two more terms teach its maps."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sarforge.core.precision import without_autocast
from sarforge.core.rng import SampleRng
from sarforge.data.batch import Batch
from sarforge.losses.contrastive import info_nce
from sarforge.methods.base import Losses
from sarforge.methods.safe.dense import CellHead, nearby_places, statistics_targets
from sarforge.methods.safe.method import Safe
from sarforge.nets.backbones.pyramid_vit import PyramidVit, PyramidVitConfig
from sarforge.transforms.views import Views, registered_views


class SafeGeneral(Safe):
    """Each branch has one global view, and the two are cut alike, so that their cells match."""

    def _branch_parts(self) -> dict[str, nn.Module]:
        network = self.config.network
        assert isinstance(network, PyramidVitConfig)
        return {"encoder": PyramidVit(network), "cells": CellHead(network.decoder)}

    def _views(self, batch: Batch, rng: SampleRng) -> Views:
        return registered_views(batch, self.config.views, self.config.network.scaling, rng)[0]

    def forward(self, batch: Batch) -> Losses:
        config, rng, dense = self.config, SampleRng(batch.keys), self.config.dense
        assert dense is not None
        student, teacher = self.student.encoder, self.teacher.encoder
        in_float32 = without_autocast(batch.keys.device)
        with torch.no_grad():
            with in_float32:
                views, pair = registered_views(batch, config.views, config.network.scaling, rng)
                statistics = statistics_targets(pair)
            places, nearby = nearby_places(config.views.global_size, dense, rng)
            seen = teacher.encode(views.teacher)
            wanted_map = teacher.to_stride_8(seen.tokens, seen.stem[1])
            wanted_cells = self.teacher.cells(wanted_map, nearby)
            wanted_parts = teacher.describe(seen)
        encoded = student.encode(views.student["global 1"], rng, config.views.token_drop)
        middle, fine = student.decode(encoded)
        cells, predicted = self.student.cells(middle, places), student.statistics(fine).float()
        parts = student.describe(encoded)
        with in_float32:
            student.update_whitenings(parts, wanted_parts)
            terms: dict[str, Tensor] = {
                "statistics": F.mse_loss(predicted, statistics),
                "cells": info_nce(cells[None], wanted_cells, dense.temperature),
            }
        weights = {"statistics": dense.lambda_statistics, "cells": dense.lambda_cells}
        siamese = self._siamese_losses(parts[0], wanted_parts[0], batch, rng)
        return Losses(
            {**siamese.terms, **terms}, {**siamese.weights, **weights}, siamese.diagnostics
        )
