"""The Lightning strategy that partitions experts across devices."""

import inspect
import logging
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from prospar_lightning.distributed.collectives import GroupPartition
from prospar_lightning.distributed.experts import Reshape, is_per_expert, own_share, reshaped, whole
from prospar_lightning.distributed.launch import Launch, launch
from prospar_lightning.distributed.layout import Layout
from prospar_lightning.distributed.step import StepEnvironment
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.names import GROUPS
from prospar_lightning.gp.partition import Partition

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 600
# Ranks agree on their buffers anyway. The option has a new name from torch 2.13.
_RENAMED = "forward_sync_buffers" in inspect.signature(DistributedDataParallel.__init__).parameters
WITHOUT_BUFFER_SYNC: dict[str, Any] = {"forward_sync_buffers" if _RENAMED else "broadcast_buffers": False}


class ExpertParallelStrategy(DDPStrategy):
    """D data replicas × E expert partitions. DDP syncs the ranks that hold the same experts.

    Args:
        expert_partitions: E, which must divide the number of ranks. Default: the devices of one
            node, or fewer if the model is small.
        timeout_seconds: How long a rank waits for the others before the job fails.
        process_group_backend: Default: nccl on GPUs, gloo on CPUs.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> two_by_two = ExpertParallelStrategy(expert_partitions=2)
        >>> Trainer(accelerator="cpu", devices=4, strategy=two_by_two, logger=False).world_size
        4
    """

    def __init__(
        self,
        expert_partitions: int | None = None,
        *,
        timeout_seconds: float = TIMEOUT_SECONDS,
        process_group_backend: str | None = None,
    ) -> None:
        require_at_least("expert_partitions", expert_partitions, 1)
        require_at_least("timeout_seconds", timeout_seconds, 1)
        super().__init__(
            process_group_backend=process_group_backend,
            timeout=timedelta(seconds=timeout_seconds),
            **WITHOUT_BUFFER_SYNC,
        )
        self.expert_partitions = expert_partitions
        self._layout: Layout | None = None
        self._partition = Partition()

    def check_layout(self) -> None:
        """Refuse an impossible layout before any process is started."""
        Layout(self.num_nodes * self.num_processes, self.expert_partitions or 1)

    def _configure_launcher(self) -> None:
        self.check_layout()
        # Lightning overlooks srun in a job called "interactive", as salloc's are.
        as_asked = Launch("SLURM", self.num_nodes, self.num_processes)
        if isinstance(self.cluster_environment, LightningEnvironment) and launch() == as_asked:
            self.cluster_environment = StepEnvironment(as_asked)
            self.set_world_ranks()
        super()._configure_launcher()

    def partition(self, experts: list[int]) -> Partition:
        """This rank's share of members with so many experts.

        Every rank must call it: it makes process groups.
        """
        num_experts = min(experts, default=GROUPS)
        if self.expert_partitions is None:
            layout = Layout.choose(self.world_size, self.num_processes, max(experts, default=0), num_experts)
        else:
            layout = Layout(self.world_size, self.expert_partitions)
        if num_experts < layout.partitions:
            raise ProSparError(
                f"{num_experts} expert(s) cannot fill {layout.partitions} partitions. "
                "Raise --model.num_experts or lower expert_partitions."
            )
        if layout != self._layout:
            expert_group, _ = dist.new_subgroups_by_enumeration(layout.expert_groups(), self._timeout)
            self._ddp_kwargs["process_group"], _ = dist.new_subgroups_by_enumeration(
                layout.data_groups(), self._timeout
            )
            self._partition = GroupPartition(expert_group) if layout.partitions > 1 else Partition()
            self._layout = layout
            log.info(f"Layout: {layout}.")
        return self._partition

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        count = self._partition.count
        return {"num_replicas": self.world_size // count, "rank": self.global_rank // count}

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn == TrainerFn.FITTING:
            super().setup(trainer)
            return
        # Outside fit, DDPStrategy would overwrite every partition with rank 0's.
        assert self.accelerator is not None and self.model is not None
        self.accelerator.setup(trainer)
        self.precision_plugin.convert_module(self.model)
        self.model_to_device()
        self.setup_precision_plugin()

    def _setup_model(self, model: Module) -> Any:
        if self._layout is None:
            raise ProSparError("ExpertParallelStrategy works with ProSparModule only.")
        return super()._setup_model(model)

    def _reshape_optimizer(
        self, saved: dict[str, Any], optimizer: Optimizer, reshape: Reshape
    ) -> dict[str, Any]:
        assert self.lightning_module is not None
        names = {id(parameter): name for name, parameter in self.lightning_module.named_parameters()}
        order = [names[id(parameter)] for group in optimizer.param_groups for parameter in group["params"]]
        state = {index: dict(entries) for index, entries in saved["state"].items()}
        moments = {
            (index, key): value
            for index, entries in state.items()
            for key, value in entries.items()
            if is_per_expert(order[index]) and value.ndim > 0
        }
        for (index, key), value in reshape(self._partition, moments).items():
            state[index][key] = value
        return saved | {"state": state}

    def lightning_module_state_dict(self) -> dict[str, Any]:
        return reshaped(super().lightning_module_state_dict(), self._partition, whole)

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        state = reshaped(checkpoint["state_dict"], self._partition, own_share)
        super().load_model_state_dict({"state_dict": state}, strict)

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        return self._reshape_optimizer(super().optimizer_state(optimizer), optimizer, whole)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        pairs = zip(checkpoint["optimizer_states"], self.optimizers, strict=True)
        states = [self._reshape_optimizer(saved, optimizer, own_share) for saved, optimizer in pairs]
        super().load_optimizer_state_dict({"optimizer_states": states})
