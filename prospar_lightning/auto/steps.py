"""The optimiser of a model's members, which are the models in its blends.

`ProSparModule` uses it for the main run, and `selection/short_run.py` for the short runs of model selection.
"""

from collections.abc import Iterator

from torch import Tensor

from prospar_lightning.auto.blend.blend import Members
from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members.member import ParameterGroup
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.optim.soap import Soap

# An owner identifies a part of the model that trains as one. It is the member's name and the part's name. For
# a part that several members share, the name of their recipe stands in place of the member's.
Owner = tuple[str, str]


def _owner(member: str, part: str, shared: bool) -> Owner:
    return recipe_of(member) if shared else member, part


def parameter_groups(model: Members) -> list[tuple[Owner, ParameterGroup]]:
    """Return the parameter groups of all members, with their owners. A shared group is listed only once."""
    found: list[tuple[Owner, ParameterGroup]] = []
    for name, member in model.members.items():
        taken = {owner for owner, _ in found}
        groups = [(_owner(name, group.part, group.shared), group) for group in member.parameter_groups()]
        found += [(owner, group) for owner, group in groups if owner not in taken]
    # Lightning wants something to train, even if no member does.
    return found or [(("", ""), ParameterGroup("", [p for p in model.parameters() if p.requires_grad]))]


def idle_parameters(groups: list[tuple[Owner, ParameterGroup]], active: list[Stage]) -> Iterator[Tensor]:
    """Return the parameters of those groups that none of the `active` stages trains."""
    owners = {_owner(stage.member, stage.part, stage.shared) for stage in active}
    return (parameter for owner, group in groups if owner not in owners for parameter in group.parameters)


def trains(stage: Stage, member: str) -> bool:
    """Return whether the stage trains a part of the named member, which may be a part that it shares."""
    return _owner(stage.member, stage.part, stage.shared) == _owner(member, stage.part, stage.shared)


class StageOptimizer(Soap):
    """The optimiser of all members, whose learning rates follow the stages of a schedule.

    It is SOAP for the groups that are marked as matrices, and Adam for the rest. `set_learning_rates` must be
    called before each step. Every learning rate is multiplied by `rate_scale`.
    """

    # Experts' parameters are updated entry by entry, so `ExpertParallelStrategy` need not gather them.
    elementwise = True

    def __init__(self, model: Members, rate_scale: float = 1.0) -> None:
        groups = parameter_groups(model)
        matrices = [parameter for _, group in groups if group.matrices for parameter in group.parameters]
        super().__init__([{"params": group.parameters} for _, group in groups], matrices)
        self.owners = [(owner, rate_scale * group.rate) for owner, group in groups]

    def set_learning_rates(self, active: list[Stage], step: int) -> None:
        """Set the learning rates for this step. Parts without an `active` stage get a rate of zero."""
        rates = {_owner(s.member, s.part, s.shared): s.rate_at(step) for s in active}
        for (owner, factor), group in zip(self.owners, self.param_groups, strict=True):
            group["lr"] = factor * rates.get(owner, 0.0)
