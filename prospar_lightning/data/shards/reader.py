"""Reading rows from shards by position, checking every byte against the manifest."""

import io
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, groupby
from pathlib import Path

import numpy as np

from prospar_lightning.data.shards.manifest import (
    MANIFEST,
    MAX_MANIFEST_BYTES,
    SAMPLE,
    Shard,
    TarMember,
    parse_manifest,
)
from prospar_lightning.data.shards.store import Store, is_remote
from prospar_lightning.data.sources import Rows
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.opening import is_table_folder
from prospar_lightning.io.tables.source import Url

# A set this small is checked whole before training; a larger one as it is read.
CHECK_WHOLE_BYTES = 2**28


def is_shards(source: object) -> bool:
    if not isinstance(source, str | Path) or Url.is_shard(source):
        return False
    if is_remote(str(source)) or (path := Path(source).expanduser()).name == MANIFEST:
        return True
    return path.is_dir() and ((path / MANIFEST).exists() or not is_table_folder(path))


class ShardSet:
    def __init__(self, location: str, allow_pipe: bool = False) -> None:
        self.store = Store(location, allow_pipe)
        if self.store.local and not Path(self.store.describe(MANIFEST)).expanduser().exists():
            raise ProSparError(
                f"{location} has no {MANIFEST}. Give a folder written by prospar shard, a table, "
                "or a pattern such as 'folder/*.csv'. If it holds WebDataset shards that another tool wrote, "
                "name their keys with --data.x_key and --data.y_key."
            )
        self.manifest = parse_manifest(
            self.store.read(MANIFEST, 0, MAX_MANIFEST_BYTES), self.store.describe(MANIFEST)
        )
        self.width = self.manifest.columns.training_width

    def _damaged(self, name: str) -> ProSparError:
        return ProSparError(
            f"{self.store.describe(name)} is cut short or altered: it does not match {MANIFEST}. "
            "Restore it, or shard the data again."
        )

    def _checked(self, name: str, members: list[TarMember]) -> list[memoryview]:
        """The bytes of consecutive members, fetched in one request."""
        start = members[0].offset
        content = memoryview(self.store.read(name, start, members[-1].offset + members[-1].size - start))
        parts = [content[member.offset - start :][: member.size] for member in members]
        if any(zlib.crc32(part) != member.crc32 for part, member in zip(parts, members, strict=True)):
            raise self._damaged(name)
        return parts

    def _decode(self, name: str, content: bytes | memoryview, rows: int) -> np.ndarray:
        """Only the header is parsed, so nothing can be unpickled or over-allocated."""
        try:
            stream = io.BytesIO(content[:4096])
            np.lib.format.read_magic(stream)
            if np.lib.format.read_array_header_1_0(stream) == ((rows, self.width), False, np.dtype("<f8")):
                return np.frombuffer(content, "<f8", offset=stream.tell()).reshape(rows, self.width)
        except ValueError:
            pass
        raise self._damaged(name)

    def blocks(self, name: str, members: list[TarMember]) -> list[np.ndarray]:
        from webdataset.tariterators import tar_file_iterator

        files = (next(tar_file_iterator(io.BytesIO(part))) for part in self._checked(name, members))
        return [
            self._decode(name, file["data"], member.rows) for file, member in zip(files, members, strict=True)
        ]

    def sample(self) -> np.ndarray:
        member = self.manifest.sample
        return self._decode(SAMPLE, self._checked(SAMPLE, [member])[0], member.rows)

    def check(self, split: str) -> None:
        """Find a missing or cut shard now, not hours into training."""
        shards = self.manifest.splits[split]
        whole = sum(shard.size for shard in shards) <= CHECK_WHOLE_BYTES

        def check_one(shard: Shard) -> None:
            if whole:
                self._checked(shard.name, shard.members)
            if len(self.store.read(shard.name, shard.size - 1, 2)) != 1:
                raise self._damaged(shard.name)

        if whole or not self.store.piped:  # a pipe cannot skip to the end
            with ThreadPoolExecutor(1 if self.store.local else 8) as pool:
                list(pool.map(check_one, shards))

    def rows(self, split: str, columns: list[int]) -> Rows:
        self.check(split)
        sizes = [sum(member.rows for member in shard.members) for shard in self.manifest.splits[split]]
        return Rows(_SplitReader(self, split, columns), [0, *accumulate(sizes)], 0, sum(sizes))


class _SplitReader:
    def __init__(self, shards: ShardSet, split: str, columns: list[int]) -> None:
        self.shards, self.columns = shards, columns
        self.members = [
            (shard.name, member) for shard in shards.manifest.splits[split] for member in shard.members
        ]
        self.starts = np.array([0, *accumulate(member.rows for _, member in self.members)])

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if start == stop:
            return np.empty((0, len(self.columns)))
        first, last = (
            np.searchsorted(self.starts, start, side="right") - 1,
            np.searchsorted(self.starts, stop),
        )
        blocks = []
        for name, group in groupby(self.members[first:last], lambda item: item[0]):
            blocks += self.shards.blocks(name, [member for _, member in group])
        values = np.concatenate(blocks)[start - self.starts[first] : stop - self.starts[first]]
        return values if self.columns == list(range(values.shape[1])) else values[:, self.columns]
