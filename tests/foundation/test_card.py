import json

import pytest

from sarforge.card import model_card
from sarforge.version import VERSION
from support.models import tiny_model

RESULTS = {"protocol": "knn", "results": [{"features": "model", "shots": 10, "top1": 71.25}]}


@pytest.fixture
def publish(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SARFORGE_REGISTRY", "registry")
    monkeypatch.setenv("SARFORGE_CACHE", "cache")

    def run(model, results, *options):
        model.save("model")
        (tmp_path / "results.json").write_bytes(results)
        return cli("models", "publish", "model", "safe", "--evaluation", "results.json", *options)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])  # the second as PowerShell redirects
def test_a_card_says_how_a_model_was_made_and_how_it_scored(cli, publish, encoding):
    assert publish(tiny_model(), json.dumps(RESULTS).encode(encoding)).status == 0
    shown = cli("models", "show", "safe", "--json").json
    for fact in [
        "train:\n  steps: 7",
        "1,200 samples of the shard set with digest d1g35t",
        "| x-band | complex | 1 | 37.5 | 1200 |",
        "floor_db: 20, ceiling_db: 40",
        f"| SARForge version | {VERSION} |",
        "| features | shots | top1 |\n| --- | --- | --- |\n| model | 10 | 71.25 |",
        'sarforge.load("safe")',
    ]:
        assert fact in shown["card"]
    assert shown["evaluations"] == [RESULTS] and shown["config"]["steps"] == 7
    assert "None is recorded" in cli("models", "show", "model").stdout


@pytest.mark.parametrize("content", [b"", b"top1 71.25", b"[1]", b"{}", b"[" * 100_000])
def test_a_file_without_results_stops_the_publishing(publish, tmp_path, content):
    assert "results.json" in publish(tiny_model(), content).error
    assert not (tmp_path / "registry").exists()


def test_no_credential_reaches_the_registry(publish, tmp_path):
    link = "https://host/a.zip?X-Amz-Signature=SECRET"
    results = json.dumps(RESULTS | {"data": "ftp://me:SECRET@host/chips"}).encode()
    model = tiny_model(recipe={"train": {"init": link}})
    assert publish(model, results, "--note", f"From {link} again").status == 0
    files = [path for path in (tmp_path / "registry").rglob("*") if path.is_file()]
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
