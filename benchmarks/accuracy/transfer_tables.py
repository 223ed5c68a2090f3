"""The tables of the transfer benchmark."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.accuracy.transfer_data import COUNTRIES, DENSE
from sarforge_eval.results import Result
from sarforge_platform.cli.output import table

Scores = dict[str, dict[str, np.ndarray]]
"""Each draw's score, by line of the table and then by contestant."""


def by_line(results: Mapping[str, Sequence[Result]]) -> Scores:
    """With the mean over the countries of Sen1Floods11, and the mean of the real dense sets."""
    scores: Scores = {}
    for name, own in results.items():
        for result in own:
            for row in result.results:
                line = f"{result.name}, {row.get('shots') or format(row['fraction'], '.0%')}"
                contestant = name if row["features"] == "model" else row["features"]
                scores.setdefault(line, {})[contestant] = np.array(row["by_draw"])
    means = {"Sen1Floods11": [f"Sen1Floods11 {c}" for c in COUNTRIES], "Dense mean": DENSE}
    for title, parts in means.items():
        for shots in (10, 100):
            if all(lines := [scores.get(f"{part}, {shots}", {}) for part in parts]):
                names = (name for name in lines[0] if all(name in line for line in lines))
                scores[f"{title}, {shots}"] = {
                    name: np.mean([line[name] for line in lines], 0) for name in names
                }
    return scores


def _text(values: np.ndarray, digits: int, sign: str = "", spread: bool = False) -> str:
    mean = f"{values.mean():{sign}.{digits}f}"
    return f"{mean} ± {values.std(ddof=1):.{digits}f}" if spread else mean


def _digits(line: Mapping[str, np.ndarray]) -> int:
    return 1 if max(values.max() for values in line.values()) > 2 else 3


def show(results: Mapping[str, Sequence[Result]], seeds: Sequence[str]) -> None:
    """Every contestant's means; then the seeds beside each line's best control."""
    scores = by_line(results)
    names = list(dict.fromkeys(name for line in scores.values() for name in line))
    rows = [
        [title, *(_text(line[name], _digits(line)) if name in line else "" for name in names)]
        for title, line in scores.items()
    ]
    print(f"\n{table(['Set, labels', *names], rows)}")
    rows = []
    for title, line in scores.items():
        means = {name: draws.mean() for name, draws in line.items() if name not in results}
        best = (min if "Height" in title else max)(means, key=means.__getitem__)
        ours, digits = np.stack([line[name] for name in seeds]), _digits(line)
        mean = _text(ours.mean(1), digits, spread=len(seeds) > 1)
        gaps = _text(ours.mean(0) - line[best], digits, "+", spread=True)
        rows.append([title, mean, best, _text(line[best], digits), gaps])
    header = ["Set, labels", "Mean ± over seeds", "Best control", "", "Difference ± over draws"]
    print(f"\n{table(header, rows)}")
