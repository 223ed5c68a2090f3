import json
from pathlib import Path

import numpy as np
import pytest

from sarforge.models.card import model_card
from sarforge.models.publish import publish
from sarforge.models.registry.store import Registry
from sarforge.version import VERSION
from support.models import tiny_model


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SARFORGE_REGISTRY", "registry")
    monkeypatch.setenv("SARFORGE_CACHE", "cache")
    tiny_model().save("run/model")


@pytest.fixture
def printed(cli):
    """Of an evaluation, which is also saved in the run."""
    rng = np.random.default_rng(0)
    for split in ("train", "test"):
        for name in ("dark", "bright"):
            Path("chips", split, name).mkdir(parents=True)
            for index in range(3):
                np.save(f"chips/{split}/{name}/{index}.npy", rng.rayleigh(size=(32, 32)))
    options = ["--shots", 2, "--draws", 2, "--controls", "none", "--out", "run/eval", "--json"]
    return cli("eval", "knn", "--model", "run", "--data", "chips", *options).json


def test_a_card_says_how_a_model_was_made_and_how_it_scored(cli, printed):
    assert cli("models", "publish", "run", "safe").status == 0
    shown = cli("models", "show", "safe", "--json").json
    top1 = printed["results"][0]["top1"]
    for fact in [
        "train:\n  steps: 7",
        "1,200 samples of the shard set with digest d1g35t",
        "| x-band | complex | 1 |  |  |  | 37.5 | 1200 |",
        "floor_db: 20, ceiling_db: 40",
        f"| SARForge version | {VERSION} |",
        f"- Audit: {printed['audit']['verdict']}",
        f"| {top1:.5g} |",
        'sarforge.load("safe")',
    ]:
        assert fact in shown["card"]
    assert shown["evaluations"][0]["results"][0]["top1"] == top1
    assert "None is recorded" in cli("models", "show", "run").stdout


def test_results_in_any_form_give_one_card_and_only_to_their_own_model(cli, printed):
    other = printed | {"name": "other", "model_digest": "0"}
    Path("powershell.json").write_text(json.dumps(printed), "utf-16")
    Path("suite.json").write_text(json.dumps({"probes": [other, printed]}))
    tiny_model(seed=1).save("another")
    for source in ("run/eval", "powershell.json", "suite.json"):
        release = cli("models", "publish", "run", "safe", "--evaluation", source, "--json").json
        assert (release["version"], len(release["evaluations"])) == (1, 1)
        refusal = cli("models", "publish", "another", "safe", "--evaluation", source).error
        assert f"{source}: scores other weights" in refusal


@pytest.mark.parametrize(
    "content", ["", "top1 71", "[1]", "{}", '{"probes": 1}', pytest.param("[" * 10**5, id="deep")]
)
def test_a_file_without_results_stops_the_publishing(cli, content):
    Path("results.json").write_text(content)
    refusal = cli("models", "publish", "run", "safe", "--evaluation", "results.json").error
    assert "results.json" in refusal and not Path("registry").exists()


def test_no_credential_reaches_the_registry():
    link = "https://host/a.zip?X-Amz-Signature=SECRET"
    tiny_model(recipe={"train": {"init": link}}).save("warm")
    results = [{"data": "ftp://me:SECRET@host/chips", "results": [{"top1": 1.0}]}]
    publish("warm", "safe", Registry(), f"From {link} again", results)
    files = [path for path in Path("registry").rglob("*") if path.is_file()]
    assert len(files) == 5 and not any(b"SECRET" in path.read_bytes() for path in files)


def test_users_text_is_not_markup():
    info = tiny_model(classes=["a|b", "<img src=x>", "_low_"], recipe={"name": "```"}).info
    card = model_card(info, note="[link](x)\n# heading")
    assert r"| Classes | a\|b, \<img src=x\>, \_low\_ |" in card
    assert r"\[link\](x) \# heading" in card
    assert "````yaml\nname: '```'\n````" in card


def test_imported_weights_keep_their_credit_and_admit_unknown_data():
    card = model_card(tiny_model(data=[], data_is_known=False, credit="Its authors, MIT").info)
    assert "Its authors, MIT" in card and "data not recorded here" in card
