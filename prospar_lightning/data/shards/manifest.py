"""The manifest, a JSON file that lists the columns, tar files and checksums in a folder of shards.

`writer.py` writes it and `reader.py` parses it. docs/formats.md describes the format.
"""

import json
import re
import zlib
from dataclasses import asdict, dataclass, fields
from typing import Any

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns

# Every manifest holds this name under "format".
FORMAT = "prospar-shards"
# The latest version of the shards' format, which is numbered apart from that of checkpoints.
FORMAT_VERSION = 4
# These fields of `Columns` cannot be stored in a format version before 3.
_COLUMNS_SINCE_3 = ("weight", "ranges", "periods", "sphere", "keep_missing")
# These fields of `Columns` cannot be stored in a format version before 4.
_COLUMNS_SINCE_4 = ("crs", "place")
# The name of the manifest's file in a shard set.
MANIFEST = "manifest.json"
# The name of the file that holds a sample of the training rows.
SAMPLE = "sample.npy"
# A manifest is refused if it lists a block of rows with more bytes than this.
MAX_MEMBER_BYTES = 2**26
# A manifest is refused if its own file has this many bytes or more.
MAX_MANIFEST_BYTES = 2**28


@dataclass(frozen=True)
class TarMember:
    """The position, size and checksum of one block of rows, which is stored as one file within a tar archive.

    `rows` is the number of rows, and `offset` and `size` are in bytes. They and the checksum cover the
    block's tar header, data and padding.
    """

    rows: int
    offset: int
    size: int
    crc32: int


@dataclass(frozen=True)
class Shard:
    """Describes one tar file: its name, its size in bytes, and its blocks of rows in order."""

    name: str
    size: int
    members: list[TarMember]


@dataclass(frozen=True)
class Manifest:
    """The index of a folder of shards: its columns, its tar files, and statistics of its training rows.

    The fields are stored under the same names in `manifest.json`.
    """

    columns: Columns
    splits: dict[str, list[Shard]]  # the shards of "train", and perhaps of "val" and "test"
    statistics: dict[str, list[float]]  # each column's mean, std, min and max over the training rows
    sample: TarMember  # the whole of the file `SAMPLE`, which is a plain .npy file and not in a tar

    def rows(self, split: str) -> int:
        """Return the number of rows in `split` ("train", "val" or "test"), or 0 if the shards have none."""
        return sum(member.rows for shard in self.splits.get(split, []) for member in shard.members)

    def checksum(self, split: str) -> int:
        """Return a checksum of all rows of `split`, such as "train", without reading them.

        It is made from the stored checksums of the blocks of rows. A resumed run uses it to notice changed
        data.
        """
        return _checksum([member.crc32 for shard in self.splits[split] for member in shard.members])

    def to_json(self) -> str:
        """Return the text of `manifest.json`, the shards' index, with a checksum of its own content.

        It is written in the earliest format version from 2 on that can hold its columns, so that older
        releases can read it. Only a periodic target, such as an angle, or a coordinate reference system needs
        version 4.
        """
        content: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
        content |= {"rows": {split: self.rows(split) for split in self.splits}} | asdict(self)
        # Shards hold what any `Columns` has, even if they are written for a model with a subclass.
        content["columns"] = {field.name: content["columns"][field.name] for field in fields(Columns)}
        periodic_targets = set(self.columns.periods) & set(self.columns.targets)
        if not (periodic_targets or self.columns.crs):
            needs_3 = any(content["columns"][name] for name in _COLUMNS_SINCE_3)
            content["format_version"] = 3 if needs_3 else 2
            for name in _COLUMNS_SINCE_4 + (() if needs_3 else _COLUMNS_SINCE_3):
                del content["columns"][name]
        return json.dumps(content | {"crc32": _checksum(content)})


def _checksum(content: object) -> int:
    """Return the CRC-32 of `content` as JSON, whatever the order of its keys."""
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def parse_manifest(text: bytes, where: str) -> Manifest:
    """Parse and check `text`, the content of the shards' index `manifest.json`, named `where` in messages.

    This raises a `ProSparError` if the file is damaged, exceeds a limit, or has a later format version.
    """
    damaged = ProSparError(f"{where} is damaged, or was not written by prospar shard. Shard the data again.")
    if len(text) >= MAX_MANIFEST_BYTES:
        raise ProSparError(
            f"{where} is larger than the limit of {MAX_MANIFEST_BYTES >> 20} MiB. Shard the data again."
        )
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise damaged
        if content["format_version"] > FORMAT_VERSION:
            raise ProSparError(
                f"{where} has format version {content['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade prospar-lightning."
            )
        if content.pop("crc32") != _checksum(content):
            raise damaged
        splits = {
            split: [
                Shard(shard["name"], shard["size"], [TarMember(**member) for member in shard["members"]])
                for shard in shards
            ]
            for split, shards in content["splits"].items()
        }
        manifest = Manifest(
            Columns(**content["columns"]), splits, content["statistics"], TarMember(**content["sample"])
        )
        shards = [shard for listed in splits.values() for shard in listed]
        # The shards' names are put into paths, URLs and shell commands, so only plain ones are safe.
        names_are_plain = all(re.fullmatch(r"\w[\w-]*\.tar", shard.name) for shard in shards)
        if not names_are_plain or not manifest.rows("train"):
            raise damaged
        members = [manifest.sample, *(member for shard in shards for member in shard.members)]
        if any(member.size > MAX_MEMBER_BYTES for member in members):
            raise ProSparError(
                f"{where} lists a block over the limit of {MAX_MEMBER_BYTES >> 20} MiB. Shard the data again."
            )
    except ProSparError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged from None
    return manifest
