"""Resuming from elsewhere, and what a run folder holds after accidents."""

import errno
import os
from pathlib import Path

import pytest

from prospar_lightning import ProSparError
from prospar_lightning.cli import main
from prospar_lightning.files import write_text
from tests.helpers import SMALL, shorten_starts, surface, write_csv

FIT = ["fit", "--data.train=t.csv", "--trainer.default_root_dir=run", "--trainer.max_steps=4"]


def test_a_run_resumes_from_another_directory_and_tidies_up(prospar, monkeypatch):
    write_csv("t.csv", surface(200, 0))
    prospar(*FIT, *SMALL, "--data.max_memory_mb=0")
    (first,) = Path("run").glob("shards-*")
    (first / "manifest.json").unlink()
    prospar("fit", "--ckpt_path=run/checkpoints/last.ckpt")
    assert (first / "manifest.json").exists()

    Path("run/.partial-0a1b2c3d-model.ckpt").touch()
    Path("run/checkpoints/.partial-0a1b2c3d-last.ckpt").touch()
    os.utime("t.csv", (0, 0))
    monkeypatch.chdir("run/checkpoints")
    assert "Finished" in prospar("fit", "--ckpt_path=last.ckpt", "--trainer.max_steps=6")
    (second,) = Path("..").glob("shards-*")
    assert second.name != first.name
    assert not list(Path("..").rglob(".partial-*"))


def test_a_damaged_tile_is_named(prospar, monkeypatch):
    shorten_starts(monkeypatch)
    write_csv("t.csv", surface(300, 0))
    prospar(*FIT, "--model.recipe=nearest")
    tile = max(Path("run/checkpoints/tiles").iterdir(), key=lambda path: path.stat().st_size)
    tile.write_bytes(tile.read_bytes()[::-1])
    with pytest.raises(ProSparError, match=f"last.ckpt has a damaged tile.*{tile.name}"):
        prospar("fit", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.max_steps=8")


def test_a_folder_that_may_not_be_entered_gives_no_traceback(monkeypatch, capsys):
    original = Path.stat

    def stat(path, **options):
        if "locked" in path.parts:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return original(path, **options)

    write_csv("t.csv", surface(50, 0))
    monkeypatch.setattr(Path, "stat", stat)
    with pytest.raises(ProSparError, match="Cannot write locked/out.txt: Permission denied"):
        write_text("locked/out.txt", "")
    assert main._run_and_report_errors([*FIT, "--trainer.default_root_dir=locked/run"]) == 2
    assert "locked/run: Permission denied" in capsys.readouterr().err
