"""`ExpertParallelStrategy`, the Lightning strategy that splits a model's experts (local GPs) across devices.

Users pass it to a Trainer, and `training/environment.py` chooses it for a run on several devices.
"""

import inspect
import logging
import os
import socket
import warnings
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from prospar_lightning.distributed.collectives import (
    GroupPartition,
    as_batch_threads,
    blocking_average_hook,
    long_timeout_group,
)
from prospar_lightning.distributed.failure import NETWORK_ADVICE
from prospar_lightning.distributed.launch import Launch, launch
from prospar_lightning.distributed.layout import Layout
from prospar_lightning.distributed.partitioned import PartitionedModel, is_elementwise
from prospar_lightning.distributed.step import StepEnvironment
from prospar_lightning.errors import ProSparError, ProSparWarning, require_at_least
from prospar_lightning.gp.partition import Partition, partitioned_in, whole_state

log = logging.getLogger(__name__)

# By default, a rank waits this long for the others in a step before the job fails.
TIMEOUT_SECONDS = 600
# The batch size of all replicas together is taken to be this if the module has no `batch_rows`.
USUAL_BATCH = 1024
# These callbacks copy the whole model before it is partitioned.
_AVERAGING_CALLBACKS = (StochasticWeightAveraging, WeightAveraging)
# Whether DDP's option for syncing buffers has the name that it has from torch 2.13 on.
_HAS_NEW_NAME = "forward_sync_buffers" in inspect.signature(DistributedDataParallel.__init__).parameters
# These arguments stop DDP from syncing buffers, since the ranks agree on them anyway.
_WITHOUT_BUFFER_SYNC: dict[str, Any] = {
    "forward_sync_buffers" if _HAS_NEW_NAME else "broadcast_buffers": False
}


def _expert_counts(module: Module) -> list[int]:
    """Return the number of experts (local GPs) of each submodule that deals its experts out to ranks in turn.

    Each rank needs at least one of those experts, so the counts limit how many ranks a model can be split
    among. Submodules that are split by region of the input space set no such limit, and are left out.
    """
    return [part.num_experts for part in partitioned_in(module) if part.num_experts and not part.regional]


def _warn_if_name_is_loopback() -> None:
    """Warn if gloo will listen on an address that other nodes cannot reach.

    Unless it is told an interface, gloo takes the address of the node's own name. Debian and Ubuntu map that
    name to 127.0.1.1.
    """
    if "GLOO_SOCKET_IFNAME" in os.environ:
        return
    name = socket.gethostname()
    try:
        is_loopback = socket.gethostbyname(name).startswith("127.")
    except OSError:
        is_loopback = True  # This is what gloo falls back on.
    if is_loopback:
        warnings.warn(
            f"The name of this node, {name}, has no address that other nodes can reach. {NETWORK_ADVICE}",
            ProSparWarning,
            stacklevel=1,
        )


def default_layout(module: Module, world_size: int, ranks_per_node: int) -> Layout:
    """Choose among how many ranks to split each copy of the model, so that a training step is quickest.

    The ranks form `world_size` divided by that number of data-parallel copies. The choice depends on the
    module's batch size and on its number of experts (local GPs).
    """
    rows = getattr(module, "batch_rows", USUAL_BATCH)
    regional = any(part.regional for part in partitioned_in(module))
    return Layout.choose(world_size, ranks_per_node, _expert_counts(module), rows, regional)


class ExpertParallelStrategy(DDPStrategy):
    """Arranges the ranks as D data replicas × E expert partitions.

    Each replica sees a part of every batch, and each of its E ranks holds a part of the experts. DDP averages
    the gradients among the ranks that hold the same experts.

    The strategy partitions every `ProSparGP` in the LightningModule for as long as the Trainer runs it.
    Checkpoints hold the whole model, and so does the module afterwards.

    Args:
        expert_partitions: E, which must divide the number of ranks. Default: what makes a step
            quickest, for the model's size.
        timeout_seconds: How long a rank waits for the others in a step before the job fails.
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
            **_WITHOUT_BUFFER_SYNC,
        )
        self.expert_partitions = expert_partitions
        self._layout: Layout | None = None
        self._partition = Partition()
        self._partitioned = PartitionedModel(Module(), self._partition)
        self._failed = False
        self._fitting = False

    def check_layout(self) -> None:
        """Raise an error if the ranks cannot be divided into groups of `expert_partitions` ranks.

        This check needs no process group, so it can run before any process is started.
        """
        Layout(self.num_nodes * self.num_processes, self.expert_partitions or 1)

    def _configure_launcher(self) -> None:
        """Choose how the ranks are started, without starting new ones if srun has already done so.

        It first checks that `expert_partitions` suits the number of ranks.
        """
        self.check_layout()
        # Lightning overlooks srun in a job named "interactive", which is the name that salloc gives.
        expected_launch = Launch("SLURM", self.num_nodes, self.num_processes)
        if isinstance(self.cluster_environment, LightningEnvironment) and launch() == expected_launch:
            self.cluster_environment = StepEnvironment(expected_launch)
            self.set_world_ranks()
        super()._configure_launcher()

    def _choose_layout(self, module: Module, trainer: Trainer) -> Layout:
        """Decide among how many ranks each copy of the model is split, and return that arrangement.

        The user's `expert_partitions` is taken if it was given, and an error is raised if it cannot work.
        Otherwise a fit gets the arrangement that should be quickest. Evaluation, and a fit that averages
        weights, keep the whole model on every rank.
        """
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        averaging = [type(each).__name__ for each in callbacks if isinstance(each, _AVERAGING_CALLBACKS)]
        if self.expert_partitions is None:
            if self._fitting and not averaging:
                return default_layout(module, self.world_size, self.num_processes)
            return Layout(self.world_size, 1)  # With no gradients to sync, replicas need not talk at all.
        if self.expert_partitions > 1 and self._fitting and averaging:
            raise ProSparError(
                f"{averaging[0]} keeps a whole copy of the model on every rank, so the experts cannot be "
                "partitioned. Leave out expert_partitions, or that callback."
            )
        fewest = min(_expert_counts(module), default=self.expert_partitions)
        if fewest < self.expert_partitions:
            raise ProSparError(
                f"{fewest} expert(s) cannot fill {self.expert_partitions} partitions. "
                "Raise --model.num_experts or lower expert_partitions."
            )
        return Layout(self.world_size, self.expert_partitions)

    @as_batch_threads()
    def setup_distributed(self) -> None:
        """Join the default process group, after warning if other nodes will be unable to reach this one."""
        if self.num_nodes > 1:
            _warn_if_name_is_loopback()
        super().setup_distributed()

    def _setup_model(self, model: Module) -> DistributedDataParallel:
        """Wrap the module in DDP on the current CUDA stream.

        Lightning builds DDP on a side stream, for the sake of CUDA graphs. Torch then warns on every run that
        the gradients' streams do not match (Lightning issue 21567).
        """
        return DistributedDataParallel(model, device_ids=self.determine_ddp_device_ids(), **self._ddp_kwargs)

    @as_batch_threads()
    def _make_groups(self, layout: Layout) -> None:
        """Create the process groups for this arrangement of ranks, unless it is already in use.

        Each rank joins two groups: the ranks among which its copy of the model is split, and the ranks that
        hold the same part in the other copies, which DDP averages over. Every rank must call this.
        """
        if layout != self._layout:
            expert_group, _ = dist.new_subgroups_by_enumeration(layout.expert_groups(), self._timeout)
            self._ddp_kwargs["process_group"], _ = dist.new_subgroups_by_enumeration(
                layout.data_groups(), self._timeout
            )
            self._partition = GroupPartition(expert_group) if layout.partitions > 1 else Partition()
            self._layout = layout
            log.info(f"Layout: {layout}.")

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        """Return `num_replicas` and `rank` for a `DistributedSampler`.

        They count whole copies of the model, so that the ranks among which one copy is split get the same
        rows.
        """
        count = self._partition.count
        return {"num_replicas": self.world_size // count, "rank": self.global_rank // count}

    def setup(self, trainer: Trainer) -> None:
        """Move the module to its device, and split its experts (local GPs) among the ranks.

        For a fit, this also sets up DDP and the optimisers.
        """
        module = self.lightning_module
        assert self.accelerator is not None and module is not None
        self.accelerator.setup(trainer)
        self.precision_plugin.convert_module(module)
        self.model_to_device()
        self._fitting = trainer.state.fn == TrainerFn.FITTING
        self._make_groups(self._choose_layout(module, trainer))
        self._partitioned = PartitionedModel(module, self._partition)
        self._failed = False
        self._partitioned.start()
        if not self._fitting:
            # `DDPStrategy.setup` is skipped, as it would copy rank 0's experts over every partition's.
            self.setup_precision_plugin()
            return
        super().setup(trainer)
        if self._partition.count > 1:
            assert isinstance(self.model, DistributedDataParallel)
            self.model.register_comm_hook(self._ddp_kwargs["process_group"], blocking_average_hook)
        self.precision_plugin.clip_grad_by_norm = self._partitioned.clip_grad_by_norm  # type: ignore[method-assign,assignment]

    def setup_optimizers(self, trainer: Trainer) -> None:
        """Create the optimisers on the whole model, and then keep only the state for this rank's part."""
        with self._partitioned.joined():
            super().setup_optimizers(trainer)
        self._partitioned.split_states(self.optimizers)

    def post_backward(self, closure_loss: Tensor) -> None:
        """Make the gradients of ordinary layers identical on the ranks among which one model is split."""
        self._partitioned.align_gradients()

    def optimizer_step(
        self, optimizer: Optimizer, closure: Callable[[], Any], *args: Any, **kwargs: Any
    ) -> Any:
        """Take an optimiser's step on a model that may be split among ranks.

        An optimiser that updates each entry independently, such as Adam, steps on this rank's part. For any
        other, such as LBFGS, the whole model is gathered for the step. The `closure`, which computes the loss
        and its gradients, always runs on the split model.
        """
        if self._partition.count == 1 or is_elementwise(optimizer):
            return super().optimizer_step(optimizer, closure, *args, **kwargs)

        def partitioned_closure() -> Any:
            """Split the model among the ranks while `closure` runs, and return the ranks' mean loss."""
            with self._partitioned.joined(False):
                loss = closure()
            # The loss is averaged over the ranks, so that a line search takes the same decisions on all.
            return None if loss is None else self.reduce(loss.detach().clone())

        with self._partitioned.joined():
            return super().optimizer_step(optimizer, partitioned_closure, *args, **kwargs)

    def lightning_module_state_dict(self) -> dict[str, Any]:
        """Return the whole model's `state_dict`, gathered from the ranks. Every rank must call this."""
        assert self.lightning_module is not None
        return whole_state(self.lightning_module)

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        """Return the optimiser's whole state, gathered from the ranks. Every rank must call this."""
        return self._partitioned.whole_state_of(optimizer, super().optimizer_state(optimizer))

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        """Load the optimisers' state for the whole model, and then keep only that for this rank's part."""
        super().load_optimizer_state_dict(checkpoint)
        self._partitioned.split_states(self.optimizers)

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        """Write the checkpoint on rank 0, while the other ranks wait for as long as that takes."""
        super().save_checkpoint(checkpoint, filepath, storage_options)
        if dist.is_initialized():
            # Writing a model's stored rows may take longer than the timeout of a step.
            dist.barrier(long_timeout_group())

    def on_exception(self, exception: BaseException) -> None:
        """Note that the run has failed, so that `teardown` does not wait for ranks that may be gone."""
        self._failed = True
        super().on_exception(exception)

    def teardown(self) -> None:
        """Gather the split model and its optimisers' state onto every rank, unless the run has failed."""
        # Rejoining the experts needs the other ranks, which may be gone after a failure.
        if not self._failed:
            # Outside a fit, any optimisers are those of an earlier fit, and are whole already.
            self._partitioned.finish(self.optimizers if self._fitting else [])
        super().teardown()
