"""Errors a user can act on. Each message names the file or key, the cause and the fix."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

TOO_DEEP = "is nested deeper than the limit of some hundreds of levels. Save it with less nesting."
"""What a parser's `RecursionError` means. Such a file need not be damaged."""
_DISTRIBUTIONS = {"sklearn": "scikit-learn"}


class SarforgeError(Exception):
    """The base of all these errors. The command line prints one and exits with status 2."""


class ReadError(SarforgeError):
    """A file is damaged, ambiguous or of an unknown format."""


class ConfigError(SarforgeError):
    """A recipe, an override or an option is wrong."""


class DataError(SarforgeError):
    """The data is readable but does not suit the work asked for."""


class ModelError(SarforgeError):
    """A model is missing or damaged, or cannot do what was asked."""


class StorageError(SarforgeError):
    """A folder or an object store refused a request or did not answer."""


class NotFoundError(StorageError):
    """A file or object does not exist."""


class ClusterError(SarforgeError):
    """The Ray cluster cannot be reached, or cannot run the job."""


class TrainingError(SarforgeError):
    """A run cannot go on."""


class WorkersLostError(TrainingError):
    """A run ended through no fault of its own, and can be resumed."""


class MissingLibraryError(SarforgeError):
    """A format, a store or a model needs a library that the light package does not install."""


@contextmanager
def naming_missing_libraries(subject: object) -> Iterator[None]:
    """Turn a failed import in this block into an error that says what `subject` needs."""
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "").partition(".")[0]
        if not module or module.startswith("sarforge"):
            raise
        name = _DISTRIBUTIONS.get(module, module)
        raise MissingLibraryError(
            f"{subject}: needs {name}, which is not installed. Run `pip install {name}`."
        ) from None


def suggest(name: str, known: Iterable[str]) -> str:
    """The closing sentence of a message about an unknown name."""
    choices = sorted(known)
    close = get_close_matches(name, choices, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(choices)}."
