"""The two versions of the package that `python -m scripts.guard` compares, and the saved results of each."""

import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scripts.compare.run import ONE_THREAD, machine, read_results
from scripts.guard.sets import Table

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = "prospar_lightning"
# Each version is copied to a folder in here, so that the working tree may be edited during a run.
COPIES = ROOT / "runs" / "guard"
# The results of commits are part of the repository, so that nobody has to compute them again.
COMMIT_RESULTS = Path(__file__).with_name("results")

# The scores of one version on one data set with one seed, and the keys that identify that run.
Result = dict[str, Any]


@dataclass(frozen=True)
class Version:
    """A copy of the package in `folder`, and the JSON-lines file that keeps its `results`."""

    label: str
    folder: Path
    results: Path

    @classmethod
    def of_commit(cls, commit: str) -> "Version":
        """Copy the package as it was in a commit, which may be named in any way that git accepts."""
        found = _git("rev-parse", "--verify", "--quiet", "--end-of-options", f"{commit}^{{commit}}")
        if found.returncode:
            raise SystemExit(f"--against {commit} is not a commit of this repository. See git log.")
        name = found.stdout.decode()[:7]
        folder = COPIES / name
        if not folder.exists():
            with _new_folder(folder) as partial:
                archive = io.BytesIO(_git("archive", found.stdout.decode().strip(), PACKAGE).stdout)
                with tarfile.open(fileobj=archive) as files:
                    files.extractall(partial, filter="data")
        return cls(name, folder, COMMIT_RESULTS / f"{name}.jsonl")

    @classmethod
    def of_working_tree(cls) -> "Version":
        """Copy the package from the working tree. Its results are reused until a source file changes."""
        digest = hashlib.sha256()
        for path in sorted((ROOT / PACKAGE).rglob("*.py")):
            digest.update(path.relative_to(ROOT).as_posix().encode() + path.read_bytes())
        folder = COPIES / f"tree-{digest.hexdigest()[:12]}"
        if not folder.exists():
            with _new_folder(folder) as partial:
                # Numba's cache is copied too, which saves minutes of compiling.
                shutil.copytree(ROOT / PACKAGE, partial / PACKAGE)
        return cls("this tree", folder, folder / "results.jsonl")

    def kept_result(self, name: str, seed: int, tables: list[Table]) -> Result | None:
        """Return the latest kept result for exactly these tables, if there is one."""
        wanted = _trial_key(name, seed, tables).items()
        matching = [result for result in read_results(self.results) if wanted <= result.items()]
        return matching[-1] if matching else None

    def compute_result(self, name: str, seed: int, tables: list[Table]) -> Result:
        """Fit the tables in a process with one thread, and keep the result."""
        with tempfile.TemporaryDirectory() as folder:
            for number, table in enumerate(tables):
                path = Path(folder) / f"{number:03}.npz"
                np.savez(path, **table.problem._asdict())
                settings = {"options": table.options, "least_crps": table.least_crps}
                path.with_suffix(".json").write_text(json.dumps(settings))
            trial = subprocess.run(
                [sys.executable, "-P", Path(__file__).with_name("trial.py"), folder, str(seed)],
                cwd=folder,
                env=os.environ | ONE_THREAD | {"PYTHONPATH": str(self.folder)},
                capture_output=True,
                text=True,
            )
        if trial.returncode:
            raise SystemExit(f"{trial.stderr}\n{self.label} failed on {name} with seed {seed}.")
        result = _trial_key(name, seed, tables) | json.loads(trial.stdout.splitlines()[-1])
        result["machine"] = machine()
        self.results.parent.mkdir(parents=True, exist_ok=True)
        with self.results.open("a") as file:
            file.write(json.dumps(result) + "\n")
        return result


def _trial_key(name: str, seed: int, tables: list[Table]) -> Result:
    """Return the keys that identify a result: the data set's name, the seed and a hash of the tables.

    The hash ensures that a table is fitted again if its rows or options have changed.
    """
    digest = hashlib.sha256()
    for table in tables:
        digest.update(repr(table.options).encode())
        for values in table.problem:
            # Single precision drops the last digits, which differ between mathematical libraries.
            digest.update(np.ascontiguousarray(values, np.float32).tobytes())
    return {"set": name, "seed": seed, "rows": digest.hexdigest()[:12]}


def _git(*arguments: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)


@contextmanager
def _new_folder(folder: Path) -> Iterator[Path]:
    """Yield a folder to fill, which gets its final name only once it is whole."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        partial = Path(scratch) / folder.name
        partial.mkdir()
        yield partial
        partial.rename(folder)
