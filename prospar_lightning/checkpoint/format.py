"""The names and numbers that identify a checkpoint of this package. docs/formats.md describes the format."""

from collections.abc import Mapping
from typing import Any

# The checkpoint's entry that describes the model.
KEY = "prospar"
# The version of the format in which checkpoints are written, and the latest that can be read.
FORMAT_VERSION = 4
# The tests hold stored files of every version up to this one. A later one may still change.
RELEASED_FORMAT_VERSION = 4
# The entry that an `ElboModule` writes has this under "module". That of the automatic fit has no such key.
ELBO_MODULE = "elbo"


def is_plain(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether an `ElboModule` wrote this checkpoint, and not the automatic fit."""
    return checkpoint[KEY].get("module") == ELBO_MODULE
