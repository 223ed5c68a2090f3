"""Does cutting several patches from each tile that is read cost accuracy?

`safe-cpu` is pretrained on MSTAR's 17° chips with one patch from each read and with as many as
`safe` takes, for the same steps and seeds, and scored as `mstar-soc`. By default the shuffled
window holds about 21 chips for each slot of the batch, as that of `safe` holds 23 tiles.
"""

import numpy as np
from safe_cases import SOC, Case, case_parser

from sarforge_platform.cli.output import table
from sarforge_platform.cpu import keep_freed_memory
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe


def main() -> None:
    parser = case_parser(__doc__)
    parser.add_argument("--steps", type=int, default=250)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--shard-mb", type=float, default=8, help="a window has eight shards")
    parser.add_argument("--neighbours", action="store_true", help="keep them; `safe` has none")
    arguments = parser.parse_args()
    keep_freed_memory()
    out = arguments.out.resolve() / f"patches-{arguments.shard_mb:g}"
    case = Case("in-domain", arguments.data.resolve(), out)
    options = IngestOptions(sensor="mstar", shard_mb=arguments.shard_mb, local=True)
    shards = ingest(case.data / "mstar/soc/train", case.out / "shards", options).shards
    (case.out / "ready").touch()

    def top1(patches: int, seed: int) -> float:
        settings = [f"train={{steps: {arguments.steps}, seed: {seed}}}", "cluster.workers=0"]
        settings += [f"data={{patches_per_tile: {patches}, range_axis: rows}}"]
        settings += [] if arguments.neighbours else ["method.neighbours=null"]
        run = f"{arguments.steps}-{arguments.neighbours}-{patches}-{seed}"
        model, _ = case.trained(run, settings)
        return case.scored(model, SOC | {"controls": []}).results[0]["top1"]

    counts = 1, load_recipe("safe").data.patches_per_tile
    scores = np.array([[top1(count, seed) for count in counts] for seed in range(arguments.seeds)])
    rows = [(seed, *(f"{score:.1f}" for score in pair)) for seed, pair in enumerate(scores)]
    print(table(("Seed", *(f"Top-1 % with {count}" for count in counts)), rows))
    change = scores[:, 1] - scores[:, 0]
    print(f"Paired change: {change.mean():+.1f} ± {change.std(ddof=1):.1f}. New shards: {shards}.")


if __name__ == "__main__":
    main()
