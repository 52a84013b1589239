"""Keeps the passwords and signed queries of URLs out of messages, logs and process lists.

`ProSparError` and the command line pass every message through `redacted`. `prospar submit` hands a job its
secret arguments in environment variables, since SLURM records command lines where other users can read them.
"""

import os
import re
import shlex

# A login runs up to the last @ before the URL's path. A password may wrongly hold a slash, as cloud keys
# often do. That shows in a colon that is not followed by a port's number.
_LOGIN = re.compile(r"(?<=://)(?:[^/\s:@\[]*:(?!\d+/)\S*|[^/\s]*)@")
# A web address's query runs up to a space. Any quote or punctuation just before that ends the sentence.
_QUERY = re.compile(r"""(https?://[^\s?]*)\?\S*[^\s'".,:;)\]]""", re.IGNORECASE)
# The name of an environment variable that holds a secret argument begins with this.
_VARIABLE_PREFIX = "PROSPAR_SECRET_"


def redacted(text: str) -> str:
    """Return the text with the "user:password@" of any URL, and the "?query" of any web address, removed."""
    return _LOGIN.sub("", _QUERY.sub(r"\1", text))


def has_secret(text: str) -> bool:
    """Return whether the text holds a URL with a login or a query, either of which may be a secret."""
    return redacted(text) != text


def hide_secrets(arguments: list[str]) -> tuple[list[str], str]:
    """Replace each command-line argument that holds a secret by the name of an environment variable.

    A secret is the login or the query of a URL. Returns the new arguments, and the lines of shell that set
    those variables to the original arguments.
    """
    names = {i: f"{_VARIABLE_PREFIX}{i}" for i, word in enumerate(arguments) if has_secret(word)}
    exports = "".join(f"export {name}={shlex.quote(arguments[i])}\n" for i, name in names.items())
    return [names.get(i, word) for i, word in enumerate(arguments)], exports


def restore_secrets(arguments: list[str]) -> list[str]:
    """Return command-line arguments with each placeholder for a secret replaced by the secret itself.

    A placeholder is the name of an environment variable that begins with PROSPAR_SECRET_. `hide_secrets` puts
    one in place of each URL with a password or a query, so that a job's command line does not show it.
    """
    return [os.environ.get(word, word) if word.startswith(_VARIABLE_PREFIX) else word for word in arguments]
