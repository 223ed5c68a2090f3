import csv
from pathlib import Path

import numpy as np
import pytest

from sarforge.models.frozen import FrozenModel
from sarforge.simulate import SimulateOptions, simulate
from sarforge_eval.results import read_result
from sarforge_eval.suite import read_suite
from support.labelled import UNET, VIT, model_of, save, write_scenes, write_split_chips

SUITE = """probes:
  - {probe: knn, data: chips, shots: [1, 2], draws: 2}
  - {probe: despeckle, data: scenes, name: speckle, windows: 1}
"""


@pytest.fixture
def arguments(tmp_path):
    write_split_chips(tmp_path / "chips", count=3, classes=["=1+1", "@SUM(A1)", "-2"])
    write_scenes(tmp_path / "scenes", count=1)
    model_of(VIT).save(tmp_path / "vit")
    model_of(UNET).save(tmp_path / "unet")
    (tmp_path / "suite.yaml").write_text(SUITE)
    models = ["--model", tmp_path / "vit", "--model", tmp_path / "unet"]
    return ["eval", "suite", *models, "--data", tmp_path / "suite.yaml", "--out", tmp_path / "out"]


def test_a_suite_writes_a_result_for_each_pair_that_applies(cli, tmp_path, arguments):
    found = cli(*arguments, "--json").json
    done = [(result["model"], result["name"]) for result in found["probes"]]
    assert done == [("vit", "knn chips"), ("unet", "knn chips"), ("unet", "speckle")]
    assert [(r["model"], r["status"]) for r in found["not_done"]] == [("vit", "skipped")]
    folder = tmp_path / "out/vit/knn-chips"
    assert read_result(folder).results == found["probes"][0]["results"]
    with (folder / "classes.csv").open(encoding="utf-8-sig") as file:
        assert {row["class"] for row in csv.DictReader(file)} == {"'=1+1", "'@SUM(A1)", "'-2"}


def test_features_are_cached_until_the_pixels_change(cli, tmp_path, arguments, monkeypatch):
    first, embed_many, calls = cli(*arguments, "--json").json, FrozenModel.embed_many, []
    monkeypatch.setattr(FrozenModel, "embed_many", lambda *a: calls.append(1) or embed_many(*a))
    assert cli(*arguments, "--json").json == first and not calls
    chip = tmp_path / "chips/test/-2/chip0.npy"
    save(chip, 2 * np.load(chip))
    assert cli(*arguments, "--resume").status == 0 and not calls
    assert cli(*arguments).status == 0 and calls


def test_one_failing_probe_does_not_lose_the_others(cli, tmp_path, arguments):
    (tmp_path / "suite.yaml").write_text(SUITE.replace("[1, 2]", "9"))
    assert "2 of 4 evaluations failed" in cli(*arguments).error
    assert read_result(tmp_path / "out/unet/speckle").metric == "held_out_nll"


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("windows", "widows", "probe 2: widows: unknown key. Did you mean 'windows'?"),
        ("despeckle", "despekle", "Did you mean 'despeckle'?"),
        ("scenes", "nowhere", "nowhere does not exist"),
        ("name: speckle", "name: knn chips", "is taken"),
    ],
)
def test_a_bad_suite_is_refused_before_any_work(cli, tmp_path, arguments, right, wrong, message):
    (tmp_path / "suite.yaml").write_text(SUITE.replace(right, wrong))
    assert message in cli(*arguments).error and not (tmp_path / "out").exists()


def test_a_simulated_folder_has_a_suite_of_its_own(tmp_path):
    simulate(tmp_path, SimulateOptions(scenes=0, targets=1, cities=1, city_size=64))
    kinds = [probe.kind for probe in read_suite(tmp_path)]
    assert kinds == ["knn", "sparse", "segment", "height", "despeckle", "similarity"]


@pytest.mark.slow
def test_a_cluster_gives_the_same_scores_as_one_process(
    cli, tmp_path, arguments, ray_cluster, monkeypatch
):
    monkeypatch.setattr("ray.cancel", lambda _: pytest.fail("This can abort the driver."))
    (tmp_path / "suite.yaml").write_text(SUITE.replace(SUITE.splitlines()[1], ""))
    spread, alone = (cli(*arguments, *flag, "--json").json for flag in (["--cluster"], []))
    assert spread["not_done"] == alone["not_done"] and len(spread["probes"]) == 1
    for there, here in zip(*(r["probes"][0]["results"] for r in (spread, alone)), strict=True):
        assert there.pop("features") == here.pop("features")
        assert there == pytest.approx(here, rel=1e-4)


def test_a_version_1_result_still_opens(cli, tmp_path):
    sample = Path(__file__).parents[1] / "formats/result-v1"
    result = read_result(sample / "tiny/knn")
    assert (result.protocol, result.classes) == ("train-test", ("bright", "dark"))
    assert cli("report", sample, "--out", tmp_path / "page.html").status == 0
    assert "t-SNE: tiny" in (tmp_path / "page.html").read_text("utf-8")
