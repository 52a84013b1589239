"""A default fit of 10⁹ rows on 64 GPUs, from the work that is counted: python -m scripts.speed.projection"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from prospar_lightning.auto.means.network import Network
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.nearest.recipes import level_shares, level_sizes
from prospar_lightning.auto.members.recipe import Sizing
from prospar_lightning.auto.schedule import Entry, first_round
from prospar_lightning.gp.nearest import kriging
from prospar_lightning.gp.nearest.index import Neighbours
from prospar_lightning.gp.nearest.model import NearestGP, predicted
from prospar_lightning.gp.observations import Observations
from prospar_lightning.optim.soap import Soap
from scripts.speed.counting import Counting

ROWS, GPUS, CORES = 10**9, 64, 8
# Assumed for each GPU, per second. A byte that is written is taken to be read twice.
FLOPS, MEMORY_BYTES, LAUNCHES, NETWORK_BYTES = 10e12, 1000e9 / 3, 1e5, 3e9
SEARCH_SECONDS = 6e-6  # for a row on a core, as scripts/speed/nearest.py measures it

Step = tuple[nn.Module, list[Tensor], Callable[[], Tensor]]


def network(recipe: Any, rows: int, effort: float, inputs: int = 8) -> Step:
    model = Network([0] * inputs, **recipe.network_sizes(1))
    batch = Observations(*(torch.empty(shape).double() for shape in [(rows, inputs), rows, rows]))
    return model, list(model.matrices()), lambda: model.loss(batch)


def nearest(recipe: Any, rows: int, effort: float, inputs: int = 2) -> Step:
    sizes = level_sizes(ROWS, inputs, False)
    model = NearestGP(inputs, round(ROWS * level_shares(ROWS, inputs, len(sizes), effort)[0]))
    places = torch.empty(rows, sum(sizes), dtype=torch.int64)
    found = Neighbours(torch.empty(*places.shape, inputs + 2), places, torch.empty(rows).double())

    def loss() -> Tensor:
        moments = predicted(model.in_use(), found, sizes, kriging.krige_in_blocks, places[:, 0] > 0)
        return (moments.mean + moments.variance).sum() + model.penalty()

    return model, list(model.matrices), loss


def main() -> None:
    print("| member | effort | steps | rows a GPU | launches | GPU | exchange | search | all steps |")
    print("|---" + "|--:" * 8 + "|")
    for name, make in {"deep": network, "nearest": nearest}.items():
        for effort in (1, 16):
            recipe = kinds.recipes()[name].sized(Sizing(ROWS, ROWS, effort=effort))
            schedule = first_round(
                {name: Entry(recipe)},
                ROWS,
                ROWS,
                None,
                holds_groups_out=False,
                step_limit=lambda batch_size: None,
                may_end_early=True,
            )
            rows, steps = schedule.batch_size // GPUS, schedule.most_steps
            with torch.device("meta"):
                model, matrices, loss = make(recipe, rows, effort)
            optimizer = Soap([{"params": matrices, "lr": 1.0}], matrices)
            for _ in range(2):  # the first step makes the optimiser's state
                with FlopCounterMode(display=False) as flops, Counting() as counted:
                    loss().backward()
                    optimizer.step()
            launches = counted.operations.total() / LAUNCHES
            gpu = flops.get_total_flops() / FLOPS + counted.written / MEMORY_BYTES
            # A ring moves each byte twice. Regions also gather their experts, and sum over all ranks.
            passes = 4 if name == "nearest" else 2
            exchange = passes * sum(p.nbytes for p in model.parameters()) / NETWORK_BYTES
            search = rows * SEARCH_SECONDS / CORES * (name == "nearest")
            times = " | ".join(f"{1000 * part:.1f}" for part in (launches, gpu, exchange, search))
            total = steps * (max(launches + search, gpu) + exchange)
            print(f"| `{name}` | {effort} | {steps:,} | {rows:,} | {times} | {total:.0f} s |")


if __name__ == "__main__":
    main()
