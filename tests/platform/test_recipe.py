import pytest
import yaml

from sarforge.errors import ConfigError, SarforgeError
from sarforge_platform.recipe import built_in_recipes, load_recipe

MINE = "extends: safe-cpu\n# für später\noptimiser:\n  learning_rate: 1e-3\ntrain:\n  steps: 010\n"


@pytest.mark.parametrize("name", sorted(built_in_recipes()))
def test_a_saved_recipe_loads_as_itself_and_takes_the_common_overrides(name, tmp_path):
    recipe = load_recipe(name, ["train.steps=7", "train.seed=3", "cluster.workers=2"])
    assert (recipe.train.steps, recipe.train.seed, recipe.cluster.workers) == (7, 3, 2)
    (tmp_path / "saved.yaml").write_text(recipe.to_yaml())
    assert load_recipe(tmp_path / "saved.yaml") == recipe


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_recipe_reads_alike_however_an_editor_saved_it(tmp_path, encoding, line_end):
    (tmp_path / "mine.yaml").write_bytes(MINE.replace("\n", line_end).encode(encoding))
    recipe = load_recipe(tmp_path / "mine.yaml")
    assert (recipe.optimiser.learning_rate, recipe.train.steps) == (0.001, 10)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.stpes=5", r"train\.stpes: unknown key\. Did you mean 'steps'"),
        ("method.network.dept=2", r"method\.network\.dept: unknown key\. Did you mean 'depth'"),
        ("optimizer.clip=1", "Did you mean 'optimiser'"),
        ("method.name=saef", "Did you mean 'safe'"),
        ("train.steps=0", r"train\.steps: Input should be greater"),
        ("train.steps=true", r"train\.steps"),
        ("optimiser.learning_rate=nan", "finite"),
        ("train.steps", "Write key=value"),
    ],
)
def test_a_bad_override_names_its_key(override, message):
    with pytest.raises(ConfigError, match=message):
        load_recipe("safe-cpu", [override])


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "expected `key: value`"),
        (b"train: {steps: 1}\ntrain: {seed: 2}", "line 2.*given twice"),
        (b"train:\n\tsteps: 1", "line 2"),
        (b"extends: mine.yaml", "loops"),
        (b"a: 1\n# f\xfcr", "line 2.*UTF-8"),
        (b"a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        (BOMB.encode(), "limit"),
        (b"#" * 2**21, "limit"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, message):
    (tmp_path / "mine.yaml").write_bytes(content)
    with pytest.raises(SarforgeError, match=rf"mine\.yaml: .*{message}"):
        load_recipe(tmp_path / "mine.yaml")


def test_epochs_replace_the_steps_of_the_recipe_they_override():
    train = load_recipe("safe-cpu", ["train.epochs=2"]).train
    assert (train.steps, train.epochs) == (None, 2)


def test_another_network_does_not_inherit_the_old_ones_keys():
    assert load_recipe("safe-cpu", ["method.network.name=convnet"]).method.network.name == "convnet"


def test_a_saved_recipe_holds_no_signature_or_password():
    recipe = load_recipe(
        "safe", ["train.init=https://me:hunter2@example.org/m?X-Amz-Signature=abc"]
    )
    assert yaml.safe_load(recipe.to_yaml())["train"]["init"] == "https://example.org/m"
