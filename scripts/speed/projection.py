"""Estimate the time of a default fit of 10⁹ rows on 64 GPUs: python -m scripts.speed.projection

No GPU is needed. The script counts the work of one training step on meta tensors, and divides it by assumed
speeds. docs/cluster.md shows the result.
"""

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
from prospar_lightning.gp.nearest.model import NearestGP, SimulatedHoles, predicted
from prospar_lightning.gp.observations import Observations
from prospar_lightning.optim.soap import Soap
from scripts.speed.counting import Counting

# The number of training rows.
ROWS = 10**9
# The number of GPUs.
GPUS = 64
# The number of CPU cores that search for neighbours, for each GPU.
CORES = 8
# The floating-point operations that a GPU is assumed to do in a second.
FLOPS = 10e12
# The bytes that it is assumed to write to memory in a second. Each is taken to be read twice as well.
MEMORY_BYTES = 1000e9 / 3
# The kernels that it is assumed to launch in a second.
LAUNCHES = 1e5
# The bytes that it is assumed to send to other GPUs in a second.
NETWORK_BYTES = 3e9
# The time in which one core finds one row's neighbours, as scripts/speed/nearest.py measures it.
SEARCH_SECONDS = 6e-6

# A model, the matrices that the optimiser preconditions, and a function that returns one batch's loss.# This
# share of the experts of `nearest` is assumed to lie in some region's halo.
HALO_SHARE = 0.15

Step = tuple[nn.Module, list[Tensor], Callable[[], Tensor]]


def network(recipe: Any, rows: int, effort: float, inputs: int = 8) -> Step:
    """Return the `Step` of the recipe's network, for a batch of `rows` rows whose values are not set."""
    model = Network([0] * inputs, **recipe.network_sizes(1))
    batch = Observations(*(torch.empty(shape).double() for shape in [(rows, inputs), rows, rows]))
    return model, list(model.matrices()), lambda: model.loss(batch)


def nearest(recipe: Any, rows: int, effort: float, inputs: int = 2) -> Step:
    """Return the `Step` of the `nearest` model, for a batch of `rows` rows whose values are not set."""
    sizes = level_sizes(ROWS, inputs, False)
    model = NearestGP(inputs, round(ROWS * level_shares(ROWS, inputs, len(sizes), effort)[0]))
    places = torch.empty(rows, sum(sizes), dtype=torch.int64)
    found = Neighbours(torch.empty(*places.shape, inputs + 2), places, torch.empty(rows).double())

    def loss() -> Tensor:
        parameters = model.in_use()
        holes = SimulatedHoles(places[:, 0] > 0, parameters.experts.mean(0))
        moments = predicted(parameters, found, sizes, kriging.krige_in_blocks, holes)
        return (moments.mean + moments.variance).sum() + model.penalty()

    return model, list(model.matrices), loss


def exchanged_bytes(model: nn.Module) -> float:
    """Return the bytes that the ranks sum in one step. See `gp/nearest/halo.py` for those of `nearest`."""
    if not isinstance(model, NearestGP):
        return sum(parameter.nbytes for parameter in model.parameters())
    parameters = model.in_use()
    experts, _ = parameters.experts.shape
    metrics_and_requests = parameters.log_metrics().nbytes + 4 * experts
    return metrics_and_requests + 2 * HALO_SHARE * parameters.experts.nbytes


def main() -> None:
    """Print a Markdown table of the parts of a step, in ms, and of the time that all steps take."""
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
            rows = schedule.batch_size // GPUS
            steps = schedule.most_steps
            with torch.device("meta"):
                model, matrices, loss = make(recipe, rows, effort)
            clipped = matrices if name == "deep" else []
            optimizer = Soap([{"params": matrices, "lr": 1.0}], matrices, clipped)
            # Only the second step's counts are used, because the first also creates the optimiser's state.
            for _ in range(2):
                with FlopCounterMode(display=False) as flops, Counting() as counted:
                    loss().backward()
                    optimizer.step()
            launches = counted.operations.total() / LAUNCHES
            gpu = flops.get_total_flops() / FLOPS + counted.written / MEMORY_BYTES
            # A ring all-reduce moves each byte twice.
            exchange = 2 * exchanged_bytes(model) / NETWORK_BYTES
            search = rows * SEARCH_SECONDS / CORES if name == "nearest" else 0.0
            times = " | ".join(f"{1000 * part:.1f}" for part in (launches, gpu, exchange, search))
            total = steps * (max(launches + search, gpu) + exchange)
            print(f"| `{name}` | {effort} | {steps:,} | {rows:,} | {times} | {total:.0f} s |")


if __name__ == "__main__":
    main()
