"""The one error that users are meant to see."""

import importlib
from collections.abc import Collection
from types import ModuleType


class ProSparError(ValueError):
    """Bad input or a failed run. The message names the place and the way out.

    Examples:
        >>> try:
        ...     load("absent.ckpt")
        ... except ProSparError as error:
        ...     print("absent.ckpt" in str(error))
        True
    """


class CheckpointWarning(UserWarning):
    """A checkpoint can predict, but its error bars should not be trusted."""


def require_at_least(option: str, value: float | None, minimum: float) -> None:
    """Refuse a number below `minimum`, or NaN. None means "choose for me" and passes."""
    if value is not None and not value >= minimum:
        raise ProSparError(f"{option} is {value}; it must be at least {minimum}.")


def require_one_of(option: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ProSparError(f"{option} is {value!r}; choose from {', '.join(choices)}.")


def require_extra(module: str, extra: str, who: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ProSparError(
            f"{who} needs the extra '{extra}': pip install '.[{extra}]' in the project's folder."
        ) from None
