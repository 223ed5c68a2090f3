"""Fine-tune a SARForge model for segmentation, with Lightning and a U-Net decoder.

    pip install lightning segmentation-models-pytorch
    python lightning_finetune.py MODEL SHARDS OUT

SHARDS is a shard set with masks, from `sarforge ingest`. OUT gets Lightning's logs and checkpoint.
"""

import argparse

import lightning
import torch
import torch.nn.functional as F
from segmentation_models_pytorch.decoders.unet.decoder import UnetDecoder
from torch import Tensor
from torch.utils.data import DataLoader

import sarforge


class Segmenter(lightning.LightningModule):
    def __init__(self, model: str, classes: int) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.backbone = sarforge.backbone(model).train()
        depths = self.backbone.feature_info.channels()
        # The decoder takes the image before the maps, and uses only its size.
        self.decoder = UnetDecoder([0, *depths], [32] * len(depths), n_blocks=len(depths))
        self.classifier = torch.nn.Conv2d(32, classes, 1)

    def forward(self, image: Tensor, level: Tensor | float) -> Tensor:
        """(batch, classes, rows, cols) logits, from linear pixels and their sensor's level."""
        return self.classifier(self.decoder([image, *self.backbone(image, level)]))

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        logits, mask = self(batch["image"], batch["level"]), batch["mask"]
        total = F.cross_entropy(logits, mask, ignore_index=-1, reduction="sum")
        loss = total / (mask >= 0).sum().clamp_min(1)  # a batch may have no labelled pixel
        self.log("loss", loss, prog_bar=True, batch_size=len(mask))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rates = {self.backbone: 3e-4, self.decoder: 3e-3, self.classifier: 3e-3}
        return torch.optim.AdamW({"params": m.parameters(), "lr": lr} for m, lr in rates.items())


class Patches(lightning.LightningDataModule):
    def __init__(self, dataset: sarforge.ShardDataset, batch: int) -> None:
        super().__init__()
        self.dataset, self.batch = dataset, batch

    def train_dataloader(self) -> DataLoader:
        """Called before each epoch, which then gets an order and crops of its own."""
        self.dataset.set_epoch(self.trainer.current_epoch if self.trainer else 0)
        return DataLoader(self.dataset, self.batch)


def finetune(model: str, shards: str, out: str, epochs: int = 20, batch: int = 8) -> Segmenter:
    order = sarforge.backbone(model).polarisations
    data = sarforge.ShardDataset(shards, 64, labelled=True, polarisations=order, batch_size=batch)
    segmenter = Segmenter(model, len(data.classes))
    trainer = lightning.Trainer(
        max_epochs=epochs, default_root_dir=out, reload_dataloaders_every_n_epochs=1
    )
    trainer.fit(segmenter, Patches(data, batch))
    return segmenter


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "shards", "out"):
        parser.add_argument(name)
    parser.add_argument("--epochs", type=int, default=20)
    finetune(**vars(parser.parse_args()))
