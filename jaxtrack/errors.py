"""How jaxtrack tells a user that something they gave it is wrong."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """A file, option or argument cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> try:
    ...     jt.get_detector("silcon")
    ... except jt.InputError as error:
    ...     print(error)
    Unknown detector 'silcon': did you mean 'silicon'?
    """


class InputWarning(UserWarning):
    """The input can be used, but probably does not mean what its author intended.

    Examples
    --------
    A batch job can stop at one, as at a sample whose hit errors are not those stated:

    >>> import warnings
    >>> import jaxtrack as jt
    >>> warnings.simplefilter("error", jt.InputWarning)
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    choices = list(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    cure = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(choices)}."
    return InputError(f"Unknown {kind} {name!r}: {cure}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra: run pip install '.[{extra}]' in jaxtrack's"
            f" folder, or pip install {module.partition('.')[0]}."
        ) from error
