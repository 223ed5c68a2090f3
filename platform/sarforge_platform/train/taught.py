"""What a run knows of its teacher once that is ready."""

import safetensors.torch
from pydantic import BaseModel, Field

from sarforge import storage
from sarforge.methods.safe_distill import SafeDistillConfig
from sarforge.methods.teacher import STRIDE, FrozenTeacher, TeacherConfig
from sarforge.models.frozen import FrozenModel, load
from sarforge.models.info import Teacher, TrainingData
from sarforge_platform.recipe import Recipe

FORMAT_VERSION = 1
FOLDER, RECORD, COMPONENTS = "taught", "teacher.json", "components.safetensors"


class Taught(BaseModel, frozen=True):
    """A run's teacher.json."""

    format_version: int = FORMAT_VERSION
    key: str = Field(pattern="^[0-9a-f]+$")
    """Names the folder under `FOLDER`, in the shard set or in the run."""
    uri: str = Field("", exclude=True)
    """That folder: a shard set with the maps, or the checkpoint of an online teacher."""
    teachers: tuple[Teacher, ...]
    """The teacher, after any that it learned from."""
    data: tuple[TrainingData, ...] = ()
    """What the teacher was trained on, as far as SARForge has a record of it."""
    data_is_known: bool


def teacher_config(recipe: Recipe) -> TeacherConfig | None:
    """None if the recipe's method learns from no teacher."""
    config = getattr(recipe.method, "teacher", None)
    is_used = isinstance(config, TeacherConfig) and getattr(recipe.method, "lambda_teacher", True)
    return config if is_used else None


def map_shape(recipe: Recipe) -> tuple[int, int, int]:
    """(components, rows, cols) of the teacher's map of a patch."""
    assert isinstance(recipe.method, SafeDistillConfig)
    cells = recipe.data.patch // STRIDE
    return recipe.method.network.taught, cells, cells


def frozen_teacher(recipe: Recipe, model: FrozenModel) -> FrozenTeacher:
    """`model` as the teacher of the recipe's network, with its components yet to be chosen."""
    assert isinstance(recipe.method, SafeDistillConfig)
    network, config, patch = recipe.method.network, recipe.method.teacher, recipe.data.patch
    sides = [patch] if config.online else [patch, max(patch, config.context)]
    return FrozenTeacher(model.network, network.channels, sides, network.taught)


def online_teacher(recipe: Recipe, config: TeacherConfig, taught: Taught | None) -> FrozenTeacher:
    """From the run's own copy, so that workers need no hub. Before that exists, it is unfitted."""
    if taught is None:
        return frozen_teacher(recipe, load(config.model))
    teacher = frozen_teacher(recipe, load(taught.uri))
    components = storage.read_bytes(storage.join(taught.uri, COMPONENTS))
    teacher.load_state_dict(safetensors.torch.load(components), strict=False)
    return teacher
