"""Finding the weights that `train.init` names, and the network that they call for."""

from typing import Any

from sarforge import storage
from sarforge.models.card import redacted
from sarforge.models.checkpoint import CONFIG, Checkpoint, read_checkpoint
from sarforge.models.public import load_public
from sarforge.models.registry.references import public_ref, resolve
from sarforge_platform.recipe import Recipe
from sarforge_platform.train.run_info import has_begun, read_run

FOLDER = "init"
_PUBLIC = ("timm", "public")
_DEFAULT_VIT_WIDTH = 192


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


def _network_changes(recipe: Recipe, network: Any, out: storage.Uri) -> dict[str, Any]:
    init, name = str(recipe.train.init), getattr(network, "name", None)
    if not getattr(network, "public_stem", True):
        theirs = read_initial(init, out).info.network
        is_public = theirs["name"] in _PUBLIC
        return {"public_stem": theirs["model"] if is_public else theirs.get("public_stem")}
    if name != "vit" or network.stem or network.width or network.depth or network.heads:
        return {}
    if network.size != type(network)().size or "method.network.size" in recipe.request.keys:
        return {}
    initial = read_initial(init, out)
    theirs = initial.info.network
    widths = {w.shape[-1] for name, w in initial.weights.items() if name.endswith("cls_token")}
    if theirs["name"] in _PUBLIC and widths - {_DEFAULT_VIT_WIDTH}:
        return {"size": theirs["model"].partition(".")[0]}
    return {}


def with_public_stem(recipe: Recipe, out: storage.Uri) -> Recipe:
    """A network that can have a public stem gets the one that `train.init` is, or holds.

    A plain ViT whose size was not chosen takes that of a public ViT that would not fit it.
    """
    network = getattr(recipe.method, "network", None)
    if network is None or recipe.train.init is None:
        return recipe
    if not (changes := _network_changes(recipe, network, out)):
        return recipe
    method = recipe.method.model_copy(update={"network": network.model_copy(update=changes)})
    return recipe.model_copy(update={"method": method})
