"""A run's record in Weights & Biases."""

import os
import uuid
from collections.abc import Mapping
from typing import Any

from sarforge_platform.recipe import TrackerConfig
from sarforge_platform.train.tracking.base import Ending, Rows

_TIMEOUT_S = 20.0


class WandbRun:
    """Continues the record `id`, or begins one."""

    def __init__(self, config: TrackerConfig, id: str | None) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        server: dict[str, Any] = {"base_url": config.uri} if config.uri else {}
        settings = wandb.Settings(
            console="off",
            silent=True,
            init_timeout=_TIMEOUT_S,
            finish_timeout=_TIMEOUT_S,
            x_disable_meta=True,  # the command line may hold signed URIs
            x_disable_stats=True,  # they would be the driver's, and not the workers'
            **server,
        )
        self.id = id or uuid.uuid4().hex
        self._run = wandb.init(
            project=config.project,
            name=config.run,
            group=config.group,
            id=self.id,
            resume="allow",
            reinit="create_new",
            settings=settings,
        )
        self.last_step = None if self._run.offline else max(self._run.step - 1, 0)

    def set_settings(self, settings: Mapping[str, Any]) -> None:
        self._run.config.update(dict(settings), allow_val_change=True)

    def log(self, rows: Rows) -> None:
        for step, figures in rows.items():
            self._run.log(dict(figures), step=step, commit=True)

    def end(self, ending: Ending) -> None:
        self._run.finish(exit_code=int(ending == "failed"))
