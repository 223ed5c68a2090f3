"""Small labelled data sets whose classes differ in ways that any model can see."""

import numpy as np

from sarforge_eval.probes import probe_config
from sarforge_eval.suite import Probe, run_probe
from support.models import tiny_model

VIT = {"name": "vit", "width": 16, "depth": 1, "heads": 2, "image": 32}
UNET = {"name": "unet", "width": 4, "levels": 2}
CLASSES = ("bright", "dark", "striped")


def speckled(reflectivity, rng):
    noise = rng.standard_normal((2, *reflectivity.shape))
    return (np.sqrt(reflectivity / 2) * (noise[0] + 1j * noise[1])).astype(np.complex64)


def save(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, array)
    return path


def write_chips(root, count=6, classes=CLASSES, side=48, seed=0):
    """The classes differ only in the middle half of a chip."""
    rng, middle = np.random.default_rng(seed), slice(side // 4, -(side // 4))
    for name, pattern in zip(
        classes, (100, 0.01, np.arange(side // 2) // 4 % 2 * 99 + 1), strict=False
    ):
        reflectivity = np.ones((side, side))
        reflectivity[middle, middle] = pattern
        for index in range(count):
            save(root / name / f"chip{index}.npy", speckled(reflectivity, rng))
    return root


def write_split_chips(root, **options):
    write_chips(root / "train", **options)
    write_chips(root / "test", seed=1, **options)
    return root


def write_scenes(root, count=3, side=64, seed=0):
    """Bright 16² blocks are class 1, and 20 m high."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        blocks = rng.permutation((side // 16) ** 2).reshape(side // 16, -1) % 2
        mask = np.kron(blocks, np.ones((16, 16))).astype(np.uint8)
        layers = {"masks": mask, "heights": 20.0 * mask, "reflectivity": 1 + 99.0 * mask}
        for folder, array in (layers | {"images": speckled(layers["reflectivity"], rng)}).items():
            save(root / folder / f"scene{index}.npy", array)
    return root


def model_of(network, fingerprints=b"", **info):
    model = tiny_model(network, **info)
    model.fingerprints = fingerprints
    return model


def evaluate(kind, model, data, **settings):
    config = probe_config(kind, {"data": str(data), **settings})
    return run_probe(model, Probe(kind, kind, config))


def rows_of(outcome, features, **keys):
    keys["features"] = features
    return [r for r in outcome.result.results if all(r[k] == v for k, v in keys.items())]
