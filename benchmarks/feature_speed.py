"""The speed of a model's feature maps beside its teacher's: `model.features` of one real scene."""

import argparse
import os
import statistics
import time
from pathlib import Path

import torch

import sarforge
from sarforge_platform.cpu import keep_freed_memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True, metavar="REF")
    parser.add_argument("--rounds", type=int, default=3)
    default = os.environ.get("SARFORGE_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    keep_freed_memory()
    image = sarforge.read(min((arguments.data / "labelled/kompsat5_water/images").iterdir()))
    model = sarforge.load(arguments.model)
    teacher = sarforge.load(model.info.teachers[-1].name)

    def mpixels_per_s(one: sarforge.FrozenModel) -> float:
        start = time.process_time()
        one.features(image, level="own")
        return image.data[0].size / 1e6 / (time.process_time() - start)

    mpixels_per_s(model)
    rounds = [(mpixels_per_s(model), mpixels_per_s(teacher)) for _ in range(arguments.rounds)]
    ours, theirs = (statistics.median(speeds) for speeds in zip(*rounds, strict=True))
    ratios = sorted(one / other for one, other in rounds)
    print(
        f"{ours:.2f} Mpixel/s against the teacher's {theirs:.3f}: "
        f"{statistics.median(ratios):.0f} times ({ratios[0]:.0f} to {ratios[-1]:.0f})"
    )


if __name__ == "__main__":
    main()
