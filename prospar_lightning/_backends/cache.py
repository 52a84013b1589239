"""Makes compiled kernels usable when they lie in a read-only folder, as in an Apptainer image.

Numba ignores a cache that it cannot write to, so every rank of a job would compile the kernels again.
`jit.py` therefore points Numba to the user's own copy of such a cache.
"""

import os
import shutil
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path


def writable_copy(cache: Path) -> Path:
    """Return `cache` if Numba can use it, and otherwise a copy of it in the user's cache folder.

    The copy is made once for each image. If it cannot be made, `cache` is returned all the same.
    """
    if not cache.is_dir() or os.access(cache, os.W_OK):
        return cache
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "prospar"
        identity = zlib.crc32(f"{cache} {cache.stat().st_mtime}".encode())
        copy = home / f"kernels-{identity:08x}"
        if not copy.exists():
            home.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=home) as name:
                # The files are copied one by one, so that they do not keep their read-only modes.
                for file in cache.glob("*/*"):
                    target = Path(name, "copy", file.relative_to(cache))
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, target)
                with suppress(OSError):  # Another rank may have been quicker.
                    Path(name, "copy").rename(copy)
        return copy
    return cache
