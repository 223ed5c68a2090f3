import json
import os
import shutil

import numpy as np
import pytest

from sarforge_eval.report import write_report
from sarforge_eval.suite import run_suite
from support.labelled import UNET, model_of, write_scenes, write_split_chips

MARKUP = ["<img src=x onerror=alert(1)>", "$\\frac{$", "{{ 7 * 7 }}"]
SUITE = """probes:
  - {probe: knn, name: "<b>chips", data: chips, shots: [1, all], draws: 2}
  - {probe: segment, data: scenes, fractions: [0.5, 1], draws: 1, steps: 1, controls: constant}
  - {probe: despeckle, data: scenes, windows: 1}
  - {probe: similarity, data: scenes/images/scene0.npy}
"""
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield browser.new_page()
        browser.close()


def write_run(folder, seed):
    model_of(UNET, seed=seed).save(folder / "model")
    (folder / "run.json").write_text("{}")
    records = [{"step": step, "loss": 1 / step, "effective_rank": 9.0} for step in (1, 2, 3)]
    (folder / "metrics.jsonl").write_text("\n".join(map(json.dumps, records)))
    np.savez(folder / "previews.npz", teacher=np.random.default_rng(0).random((2, 8, 8)))
    return str(folder)


@pytest.mark.slow
def test_the_report_opens_offline_without_an_error_and_names_stay_text(tmp_path, page):
    write_split_chips(tmp_path / "chips", count=3, classes=MARKUP)
    write_scenes(tmp_path / "scenes")
    (tmp_path / "suite.yaml").write_text(SUITE)
    runs = [write_run(tmp_path / name / "run", seed) for seed, name in enumerate("ab")]
    for run in runs:
        assert {report.status for report in run_suite([run], tmp_path / "suite.yaml")} == {"done"}
    alone = shutil.move(write_report(runs), tmp_path / "alone.html")

    faults, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(alone.as_uri())
    assert not faults
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 30 and all(widths)
    text = page.inner_text("main")
    parts = ["<b>chips", "t-SNE: a/run", "t-SNE: b/run", "Confusion", "truth", "despeckled"]
    parts += ["Score against labels", "features as colours", "effective rank", "teacher"]
    assert [part for part in (*MARKUP, *parts) if part not in text] == []


def test_a_folder_with_nothing_to_report_is_refused(cli, tmp_path):
    assert "holds no run and no evaluation results" in cli("report", tmp_path).error
    assert "no such folder" in cli("report", tmp_path / "missing").error
