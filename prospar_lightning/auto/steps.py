"""The optimiser of the automatic fit, which trains all the members (the models in the blend) at once.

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
    """Return the key that matches a part of a model, such as its network, with the stages that train it.

    The key is the names of the `member` (a model in the blend) and of the `part`. If the models for several
    targets share the part, the name of their common recipe (their kind of model) replaces the member's.
    """
    return recipe_of(member) if shared else member, part


def parameter_groups(model: Members) -> list[tuple[Owner, ParameterGroup]]:
    """Return the optimiser's parameter groups for all models in the blend, each paired with its owner.

    The owner names the model and the part of it, such as its network, to which the group belongs. A group
    that several models share is listed only once.
    """
    found: list[tuple[Owner, ParameterGroup]] = []
    for name, member in model.members.items():
        taken = {owner for owner, _ in found}
        groups = [(_owner(name, group.part, group.shared), group) for group in member.parameter_groups()]
        found += [(owner, group) for owner, group in groups if owner not in taken]
    # Lightning wants something to train, even if no member does.
    return found or [(("", ""), ParameterGroup("", [p for p in model.parameters() if p.requires_grad]))]


def idle_parameters(groups: list[tuple[Owner, ParameterGroup]], active: list[Stage]) -> Iterator[Tensor]:
    """Return the parameters that do not train at the present step.

    `groups` pairs each parameter group with the model and part that own it. `active` holds the stages of the
    schedule that are under way, each of which trains one part of one model.
    """
    owners = {_owner(stage.member, stage.part, stage.shared) for stage in active}
    return (parameter for owner, group in groups if owner not in owners for parameter in group.parameters)


def trains(stage: Stage, member: str) -> bool:
    """Return whether this stage of the training schedule updates any parameters of the model `member`.

    They may be parameters that the model shares with others, such as those of a neural network.
    """
    return _owner(stage.member, stage.part, stage.shared) == _owner(member, stage.part, stage.shared)


class StageOptimizer(Soap):
    """The one optimiser of all models in the blend, with a learning rate for each part of each model.

    The rates follow the stages of a schedule, each of which trains one part for a range of steps. The method
    is SOAP for the parameter groups that are marked as matrices, and Adam for the rest. `set_learning_rates`
    must be called before each step. Every learning rate is multiplied by `rate_scale`.
    """

    # Experts' parameters are updated entry by entry, so `ExpertParallelStrategy` need not gather them.
    elementwise = True

    def __init__(self, model: Members, rate_scale: float = 1.0) -> None:
        groups = parameter_groups(model)
        matrices = [parameter for _, group in groups if group.matrices for parameter in group.parameters]
        clipped = [parameter for _, group in groups if group.clipped for parameter in group.parameters]
        super().__init__([{"params": group.parameters} for _, group in groups], matrices, clipped)
        self.owners = [(owner, rate_scale * group.rate) for owner, group in groups]

    def set_learning_rates(self, active: list[Stage], step: int) -> None:
        """Set each parameter group's learning rate for this optimiser step.

        `active` holds the stages of the schedule that are under way, each of which gives the rate for one
        part of one model. All other parts get a rate of zero.
        """
        rates = {_owner(s.member, s.part, s.shared): s.rate_at(step) for s in active}
        for (owner, factor), group in zip(self.owners, self.param_groups, strict=True):
            group["lr"] = factor * rates.get(owner, 0.0)
