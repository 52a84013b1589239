"""The manifest: what a folder of shards holds. docs/formats.md describes it."""

import json
import re
import zlib
from dataclasses import asdict, dataclass
from typing import Any

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns

FORMAT = "prospar-shards"
FORMAT_VERSION = 3
_COLUMNS_SINCE_3 = ("weight", "ranges", "periods", "sphere", "keep_missing")
MANIFEST, SAMPLE = "manifest.json", "sample.npy"
MAX_MEMBER_BYTES = 2**26
MAX_MANIFEST_BYTES = 2**28


@dataclass(frozen=True)
class TarMember:
    """One block of rows: its tar header, data and padding."""

    rows: int
    offset: int
    size: int
    crc32: int


@dataclass(frozen=True)
class Shard:
    name: str
    size: int
    members: list[TarMember]


@dataclass(frozen=True)
class Manifest:
    columns: Columns
    splits: dict[str, list[Shard]]
    statistics: dict[str, list[float]]  # of the training rows
    sample: TarMember

    def rows(self, split: str) -> int:
        return sum(member.rows for shard in self.splits.get(split, []) for member in shard.members)

    def checksum(self, split: str) -> int:
        """Return a checksum of all rows of a split, made from those of its blocks without reading them."""
        return _checksum([member.crc32 for shard in self.splits[split] for member in shard.members])

    def to_json(self) -> str:
        """In version 2, which release 0.2 reads, if that can say it all."""
        content: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
        content |= {"rows": {split: self.rows(split) for split in self.splits}} | asdict(self)
        del content["columns"]["drop_thousands"]  # It is a property of a model, and never of shards.
        if not any(content["columns"][name] for name in _COLUMNS_SINCE_3):
            content["format_version"] = 2
            content["columns"] = {
                name: value for name, value in content["columns"].items() if name not in _COLUMNS_SINCE_3
            }
        return json.dumps(content | {"crc32": _checksum(content)})


def _checksum(content: object) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def parse_manifest(text: bytes, where: str) -> Manifest:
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
            split: [Shard(s["name"], s["size"], [TarMember(**m) for m in s["members"]]) for s in shards]
            for split, shards in content["splits"].items()
        }
        manifest = Manifest(
            Columns(**content["columns"]), splits, content["statistics"], TarMember(**content["sample"])
        )
        shards = [shard for listed in splits.values() for shard in listed]
        # Names go into paths, URLs and pipe commands.
        if not all(re.fullmatch(r"\w[\w-]*\.tar", shard.name) for shard in shards) or not manifest.rows(
            "train"
        ):
            raise damaged
        if any(m.size > MAX_MEMBER_BYTES for m in [manifest.sample, *(m for s in shards for m in s.members)]):
            raise ProSparError(
                f"{where} lists a block over the limit of {MAX_MEMBER_BYTES >> 20} MiB. Shard the data again."
            )
    except ProSparError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged from None
    return manifest
