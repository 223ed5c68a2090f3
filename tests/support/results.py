"""What each public object gives, in a module that a spawned worker can import."""

import numpy as np
import torch

import sarforge

IMAGE = 30 * np.random.default_rng(0).rayleigh(size=(2, 32, 48)).astype(np.float32)


def result_of(thing):
    if isinstance(thing, sarforge.FrozenModel):
        return thing.embed(IMAGE)
    if isinstance(thing, sarforge.Backbone):
        return thing(torch.from_numpy(IMAGE)[None])[-1].detach().numpy()
    if isinstance(thing, sarforge.ShardDataset):
        return np.stack([item["image"].numpy() for item in thing])
    image = thing if isinstance(thing, sarforge.SarImage) else thing.read()
    return image.linear()
