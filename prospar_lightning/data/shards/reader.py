"""`ShardSet`, which reads rows by position from shards (tar files of rows), and verifies their checksums.

`Opener` calls it for training and evaluation, and `prospar inspect` to describe a folder of shards.
"""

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

# A split of up to this size has all its checksums verified before training. A larger one is verified only
# as it is read.
CHECK_WHOLE_BYTES = 2**28


def is_shards(source: object) -> bool:
    """Return whether `source` should be opened as shards that `prospar shard` wrote, rather than as tables.

    That is so for the shards' index file `manifest.json`, for a remote location, and for a folder that has
    that file or is not itself a table. The URL of a tar file names another tool's WebDataset shard, which is
    read as a table.
    """
    if not isinstance(source, str | Path) or Url.is_shard(source):
        return False
    if is_remote(str(source)):
        return True
    path = Path(source).expanduser()
    if path.name == MANIFEST:
        return True
    return path.is_dir() and ((path / MANIFEST).exists() or not is_table_folder(path))


class ShardSet:
    """Reads rows from the shards (tar files of shuffled rows) that `prospar shard` wrote at `location`.

    Opening it reads only their index, `manifest.json`. `allow_pipe` lets a `pipe:` location run its shell
    command.
    """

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
        """Return the error to raise when the file `name` lacks the size, shape or checksum listed for it."""
        return ProSparError(
            f"{self.store.describe(name)} is cut short or altered: it does not match {MANIFEST}. "
            "Restore it, or shard the data again."
        )

    def _read_verified(self, name: str, members: list[TarMember]) -> list[memoryview]:
        """Fetch consecutive blocks of rows from the file `name` in one request, and return each one's bytes.

        `members` gives each block's offset, size and checksum. A wrong checksum raises an error.
        """
        start = members[0].offset
        content = memoryview(self.store.read(name, start, members[-1].offset + members[-1].size - start))
        parts = [content[member.offset - start :][: member.size] for member in members]
        if any(zlib.crc32(part) != member.crc32 for part, member in zip(parts, members, strict=True)):
            raise self._damaged(name)
        return parts

    def _decode(self, name: str, content: bytes | memoryview, rows: int) -> np.ndarray:
        """Return the matrix (rows, width) that `content`, the bytes of an .npy file, holds, without copying.

        Only the header is parsed, and it must give exactly the expected shape and type. A crafted file
        therefore cannot cause anything to be unpickled, or too much memory to be allocated. `name` is the
        file that an error message blames.
        """
        try:
            stream = io.BytesIO(content[:4096])
            np.lib.format.read_magic(stream)
            header = np.lib.format.read_array_header_1_0(stream)  # (shape, Fortran order, type)
            if header == ((rows, self.width), False, np.dtype("<f8")):
                return np.frombuffer(content, "<f8", offset=stream.tell()).reshape(rows, self.width)
        except ValueError:
            pass
        raise self._damaged(name)

    def blocks(self, name: str, members: list[TarMember]) -> list[np.ndarray]:
        """Read consecutive blocks of rows from the tar file `name`, and return a matrix (n, width) for each.

        `members` says where each block lies in the file.
        """
        from webdataset.tariterators import tar_file_iterator

        files = (next(tar_file_iterator(io.BytesIO(part))) for part in self._read_verified(name, members))
        return [
            self._decode(name, file["data"], member.rows) for file, member in zip(files, members, strict=True)
        ]

    def sample(self) -> np.ndarray:
        """Return the stored sample of the training rows, (n, width), from which models are initialised."""
        member = self.manifest.sample
        return self._decode(SAMPLE, self._read_verified(SAMPLE, [member])[0], member.rows)

    def check(self, split: str) -> None:
        """Raise an error if any shard of `split` ("train", "val" or "test") is missing or cut short.

        This finds the fault before training, rather than hours into it. The size of every shard is checked.
        In a small split, the checksums of all blocks of rows are too.
        """
        shards = self.manifest.splits[split]
        check_all_bytes = sum(shard.size for shard in shards) <= CHECK_WHOLE_BYTES

        def check_one(shard: Shard) -> None:
            """Raise an error if this shard has the wrong size or, in a small split, a wrong checksum."""
            if check_all_bytes:
                self._read_verified(shard.name, shard.members)
            # Asking for two bytes from the last one on gives exactly one if the file has the right size.
            if len(self.store.read(shard.name, shard.size - 1, 2)) != 1:
                raise self._damaged(shard.name)

        # A pipe cannot skip to the end of a file, so a large split that comes through one is not checked.
        if check_all_bytes or not self.store.piped:
            with ThreadPoolExecutor(1 if self.store.local else 8) as pool:
                list(pool.map(check_one, shards))

    def rows(self, split: str, columns: list[int]) -> Rows:
        """Return a view that reads the rows of `split` ("train", "val" or "test") from the shards on demand.

        It has only the columns whose indices are in `columns`. The shards are first checked for damage.
        """
        self.check(split)
        sizes = [sum(member.rows for member in shard.members) for shard in self.manifest.splits[split]]
        return Rows(_SplitReader(self, split, columns), [0, *accumulate(sizes)], 0, sum(sizes))


class _SplitReader:
    """Reads any range of the training, validation or test rows from shards, keeping only the given `columns`.

    The rows are stored in blocks, and every block that overlaps the range is fetched.
    """

    def __init__(self, shards: ShardSet, split: str, columns: list[int]) -> None:
        self.shards = shards
        self.columns = columns
        self.members = [
            (shard.name, member) for shard in shards.manifest.splits[split] for member in shard.members
        ]
        self.starts = np.array([0, *accumulate(member.rows for _, member in self.members)])

    def __call__(self, start: int, stop: int) -> np.ndarray:
        """Return the rows from `start` up to `stop`, with only the chosen columns."""
        if start == stop:
            return np.empty((0, len(self.columns)))
        first = np.searchsorted(self.starts, start, side="right") - 1
        last = np.searchsorted(self.starts, stop)
        blocks = []
        for name, group in groupby(self.members[first:last], lambda item: item[0]):
            blocks += self.shards.blocks(name, [member for _, member in group])
        values = np.concatenate(blocks)[start - self.starts[first] : stop - self.starts[first]]
        return values if self.columns == list(range(values.shape[1])) else values[:, self.columns]
