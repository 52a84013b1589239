"""Run by torchrun: the commands on several ranks, with a note of what each rank did."""

import json
import sys
import time
from collections import Counter
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from prospar_lightning import ExpertParallelStrategy, ProSparError
from prospar_lightning.auto import method
from prospar_lightning.auto.callbacks.running import RunRounds
from prospar_lightning.auto.members.exact import fitting
from prospar_lightning.auto.selection import comparison, short_run
from prospar_lightning.cli import main
from prospar_lightning.data import sources
from prospar_lightning.data.shards import writer
from prospar_lightning.distributed import team
from prospar_lightning.gp import bulk
from prospar_lightning.gp.nearest import tiles
from tests.helpers import shorten_model_selection, shorten_starts

notes = Counter()


def shrink(patch):
    """So that a small table is streamed, has many tiles, and is soon fitted."""
    for module, name, value in [
        (sources, "MAX_SAMPLE_ROWS", 3000),
        (tiles, "TILE_NUMBERS", 10_000),
        (comparison, "FEWEST_STEPS", 0),
    ]:
        patch.setattr(module, name, value)
    shorten_starts(patch)
    shorten_model_selection(patch, 16)


def watch(patch):
    def before(owner, name, action):
        original = getattr(owner, name)

        def wrapped(*arguments, **options):
            action(*arguments)
            return original(*arguments, **options)

        wrapped.__name__ = name
        patch.setattr(owner, name, wrapped)

    for owner, name in [
        (writer._Writer, "_deal_part"),
        (writer._Writer, "_shuffle"),
        (tiles._Tiling, "deal"),
        (tiles._Tiling, "sort"),
        (short_run.ShortRun, "members"),
        (fitting, "cross_validated"),
    ]:
        # The pause leaves the other ranks time to take a job, however busy the machine is.
        before(owner, name, lambda *_, name=name: (notes.update([name]), time.sleep(0.02)))

    def note_regions(_, trainer, module):
        if nearest := dict(module.model.members).get("nearest"):
            notes["read"] = nearest.index.leaves.checked.mean()
            notes["experts"] = len(nearest.gp.experts[-1]) / nearest.gp.num_experts
            notes["mapped"] = all(each.file for each in bulk.bulks_in(nearest))

    before(RunRounds, "on_train_end", note_regions)

    # Planning takes longer than a collective may.
    limit = dist.distributed_c10d._set_pg_timeout
    before(team.RankTeam, "lead", lambda *_: limit(timedelta(seconds=0.5)))
    before(method, "prepare_table", lambda *_: time.sleep(0.6))
    before(ExpertParallelStrategy, "setup", lambda *_: limit(timedelta(seconds=600)))


def refuse_elsewhere(_):
    time.sleep(0.1)
    if dist.get_rank():
        raise ProSparError("Line 7 is wrong.")


if __name__ == "__main__":
    main.reduce_garbage_collection()
    patch = pytest.MonkeyPatch()
    shrink(patch)
    watch(patch)
    for number, command in enumerate(json.loads(sys.argv[1])):
        main.run(command)
        Path(f"notes-{number}-{dist.get_rank()}.json").write_text(json.dumps(notes))
        notes.clear()

    def lead():
        with pytest.raises(ProSparError, match="Line 7"):
            list(ranks.map(refuse_elsewhere, range(9)))

    (ranks := team.RankTeam()).lead(lead)
    torch.distributed.destroy_process_group()
