"""The optimiser of a model's members. The LightningModule and the race share it."""

from collections.abc import Iterator

from torch import Tensor

from prospar_lightning.auto.blend.blend import Members
from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members.member import ParameterGroup
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.optim.soap import Soap

# A member's name or, for a shared part, its recipe's; and the part.
Owner = tuple[str, str]


def _owner(member: str, part: str, shared: bool) -> Owner:
    return recipe_of(member) if shared else member, part


def parameter_groups(model: Members) -> list[tuple[Owner, ParameterGroup]]:
    """Those of all members, with each shared one once."""
    found: list[tuple[Owner, ParameterGroup]] = []
    for name, member in model.members.items():
        taken = {owner for owner, _ in found}
        groups = [(_owner(name, group.part, group.shared), group) for group in member.parameter_groups()]
        found += [(owner, group) for owner, group in groups if owner not in taken]
    # Lightning wants something to train, even if no member does.
    return found or [(("", ""), ParameterGroup("", [p for p in model.parameters() if p.requires_grad]))]


def idle_parameters(groups: list[tuple[Owner, ParameterGroup]], active: list[Stage]) -> Iterator[Tensor]:
    owners = {_owner(stage.member, stage.part, stage.shared) for stage in active}
    return (parameter for owner, group in groups if owner not in owners for parameter in group.parameters)


def trains(stage: Stage, member: str) -> bool:
    return _owner(stage.member, stage.part, stage.shared) == _owner(member, stage.part, stage.shared)


class StageOptimizer(Soap):
    """Its learning rates follow the stages of a schedule, times `rate_scale`."""

    # Experts' parameters are updated entry by entry, so `ExpertParallelStrategy` need not gather them.
    elementwise = True

    def __init__(self, model: Members, rate_scale: float = 1.0) -> None:
        groups = parameter_groups(model)
        matrices = [parameter for _, group in groups if group.matrices for parameter in group.parameters]
        super().__init__([{"params": group.parameters} for _, group in groups], matrices)
        self.owners = [(owner, rate_scale * group.rate) for owner, group in groups]

    def pace(self, active: list[Stage], step: int) -> None:
        """Set the learning rates for this step. Parts without an `active` stage get a rate of zero."""
        rates = {_owner(s.member, s.part, s.shared): s.rate_at(step) for s in active}
        for (owner, factor), group in zip(self.owners, self.param_groups, strict=True):
            group["lr"] = factor * rates.get(owner, 0.0)
