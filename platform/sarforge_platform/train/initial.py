"""Finding the weights that `train.init` names, and the network that they call for."""

from sarforge import storage
from sarforge.models.card import redacted
from sarforge.models.checkpoint import CONFIG, Checkpoint, read_checkpoint
from sarforge.models.public import load_public
from sarforge.models.registry.references import public_ref, resolve
from sarforge_platform.recipe import Recipe
from sarforge_platform.train.run_info import has_begun, read_run

FOLDER = "init"


def _began_from(init: str, out: storage.Uri) -> bool:
    """If not, the copy is that of a run which is about to be replaced."""
    return not has_begun(out) or read_run(out).recipe["train"]["init"] == redacted(init)


def read_initial(init: str, out: storage.Uri) -> Checkpoint:
    """The run's own copy if it has one: an alias may move while a run lasts."""
    copy = storage.join(out, FOLDER)
    if storage.exists(storage.join(copy, CONFIG)) and _began_from(init, out):
        return read_checkpoint(copy)
    if public := public_ref(init):
        model = load_public(public)
        return Checkpoint(model.info, model.network.state_dict(), model.fingerprints)
    return read_checkpoint(resolve(init))


def with_public_stem(recipe: Recipe, out: storage.Uri) -> Recipe:
    """A network that can have a public stem gets the one that `train.init` is, or holds."""
    network = getattr(recipe.method, "network", None)
    if network is None or recipe.train.init is None or getattr(network, "public_stem", True):
        return recipe
    theirs = read_initial(recipe.train.init, out).info.network
    stem = theirs["model"] if theirs["name"] in ("timm", "public") else theirs.get("public_stem")
    method = recipe.method.model_copy(
        update={"network": network.model_copy(update={"public_stem": stem})}
    )
    return recipe.model_copy(update={"method": method})
