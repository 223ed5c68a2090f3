"""The manual's commands and code, run as they are written."""

import re
import shlex
from pathlib import Path

import pytest

from sarforge_platform.recipe import built_in_recipes, load_recipe
from support.public import DINOV2, cached

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page):
    return re.findall(r"^```(console|python)\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)


def commands(block):
    """Each command's words, with the lines that it is shown to print."""
    for part in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
        command, *printed = part.splitlines()
        yield shlex.split(command), [line for line in printed if line.strip() not in ("", "...")]


def without_figures(text):
    return " ".join(re.sub(r"-?\d[\d.,:]*(e[+-]\d+)?", "#", text).split())


def follow(page, cli):
    names = {}
    for language, block in blocks(page):
        if language == "python":
            exec(block, names)
            continue
        for (program, *arguments), shown in commands(block):
            outcome = cli(*arguments)
            assert program == "sarforge" and outcome.status == 0, outcome.stderr
            printed = (outcome.stderr + outcome.stdout).replace(f"{Path.cwd()}/", "")
            for line in shown:
                assert without_figures(line) in without_figures(printed), printed
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_the_tutorial_leads_to_a_map_and_its_model_to_a_training_loop(cli, tmp_path, monkeypatch):
    cached(DINOV2)
    monkeypatch.chdir(tmp_path)
    tutorial = follow("tutorial.md", cli)
    classes, truth = tutorial["classes"], tutorial["truth"]
    commonest = max((truth == value).mean() for value in range(5))
    assert (classes == truth).mean() > commonest + 0.1
    assert (tmp_path / "map.png").exists()

    loop = follow("pytorch.md", cli)
    assert loop["loss"].isfinite()
    assert [m.shape[1] for m in loop["maps"]] == loop["backbone"].feature_info.channels()


def test_the_table_of_recipes_has_each_with_its_patch():
    listed = re.findall(r"`([\w-]+)`(?:\]\(\S+\))? \| (\d+) \|", (DOCS / "choosing.md").read_text())
    patches = {name: load_recipe(name).data.patch for name in built_in_recipes()}
    assert {name: int(patch) for name, patch in listed} == patches
