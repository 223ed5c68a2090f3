"""A label table as people leave it reads as a clean one does."""

import pytest

from sarforge_eval.datasets.label_table import read_label_table

HEADER, ROW = "path,label,split,angle\n", "a.png,ship,train,31\n"


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER},,,degrees\n{ROW}",
        f"{HEADER}{ROW}Total,,,31\n",
        f"```csv\n{HEADER}{ROW}```\n",
        HEADER + ROW.replace("train", "Train."),
        HEADER + ROW.replace("train", "\uff54\uff52\uff41\uff49\uff4e"),
    ],
)
def test_rows_that_name_no_chip_and_loose_spellings_change_nothing(tmp_path, text):
    (tmp_path / "a.png").touch()
    (tmp_path / "labels.csv").write_text(text, "utf-8")
    (entry,) = read_label_table(tmp_path / "labels.csv")
    assert entry[:3] == (f"{tmp_path}/a.png", "ship", "train")
