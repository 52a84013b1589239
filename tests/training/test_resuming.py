"""A resumed run must notice an edit to any training row, however large the table is."""

import pytest

from prospar_lightning import ProSparDataModule, ProSparError
from prospar_lightning.data import sources
from tests.helpers import surface, write_csv


@pytest.mark.parametrize("memory_mb", [256, 0], ids=["in memory", "sharded"])
def test_an_edit_outside_the_sample_is_noticed(monkeypatch, memory_mb):
    monkeypatch.setattr(sources, "MAX_SAMPLE_ROWS", 10)
    rows = surface(500, 0)

    def opened():
        return ProSparDataModule(write_csv("train.csv", rows), max_memory_mb=memory_mb)

    first = opened()
    first.train_dataloader()
    state = first.state_dict()
    opened().load_state_dict(state)

    sampled = set(first.training_data().sample[:, 0])
    rows[next(row for row in range(500) if rows[row, 0] not in sampled), 2] += 1
    with pytest.raises(ProSparError, match="not those this run was training on"):
        opened().load_state_dict(state)
    # The count and the sample, which were all that format 3 compared, are unchanged.
    opened().load_state_dict({name: value for name, value in state.items() if name != "checksum"})
