"""The speed of a model's feature maps beside its teacher's: `model.features` of one real scene."""

import statistics
import time

import torch

import sarforge
from benchmarks.runner import data_parser
from sarforge_platform.cpu import keep_freed_memory


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--model", required=True, metavar="REF")
    parser.add_argument("--rounds", type=int, default=3)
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
