"""The error and the warning that users are meant to see, and checks that raise that error.

Every part of the package raises `ProSparError` for a problem that the user can put right.
"""

import importlib
from collections.abc import Collection
from types import ModuleType

from prospar_lightning.redaction import redacted


class ProSparError(ValueError):
    """Reports bad input or a failed run. The message says where the problem is and what to do about it.

    Examples:
        >>> try:
        ...     load("absent.ckpt")
        ... except ProSparError as error:
        ...     print("absent.ckpt" in str(error))
        True
    """

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class ProSparWarning(UserWarning):
    """A warning that the command line shows as one of its own messages."""


class CheckpointWarning(ProSparWarning):
    """Warns that a checkpoint can predict, but that its error bars should not be trusted."""


def require_at_least(option: str, value: float | None, minimum: float) -> None:
    """Raise an error if an option's value is below `minimum` or NaN. None asks for a default, and passes."""
    if value is not None and not value >= minimum:
        raise ProSparError(f"{option} is {value}; it must be at least {minimum}.")


def require_one_of(option: str, value: str | None, choices: Collection[str]) -> None:
    """Raise an error if an option's value is not among `choices`. None asks for a default, and passes."""
    if value is not None and value not in choices:
        raise ProSparError(f"{option} is {value!r}; choose from {', '.join(choices)}.")


def require_extra(module: str, extra: str, who: str) -> ModuleType:
    """Import and return an optional `module`, or raise an error that says which `extra` to install.

    `who` is the subject of that message: the file or the feature that needs the module.
    """
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ProSparError(
            f"{who} needs the extra '{extra}': pip install '.[{extra}]' in the project's folder."
        ) from None
