"""Gaussian-process regression for massive, non-stationary data.

The names below are the whole public interface; of the submodules, only `kernels`, `means` and `likelihoods`
are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prospar_lightning import kernels, likelihoods, means
    from prospar_lightning.auto.module import ProSparModule
    from prospar_lightning.distributed.strategy import ExpertParallelStrategy
    from prospar_lightning.errors import ProSparError
    from prospar_lightning.gp.prospar.model import ProSparGP
    from prospar_lightning.surrogate.classifier import ProSparClassifier
    from prospar_lightning.surrogate.estimator import ProSparRegressor
    from prospar_lightning.surrogate.loaded import Surrogate, load
    from prospar_lightning.surrogate.paths import Paths
    from prospar_lightning.surrogate.propagation import Propagation
    from prospar_lightning.training.datamodule import ProSparDataModule
    from prospar_lightning.training.elbo import ElboModule

# Every public name is imported on first use, so that `load` need not wait for Lightning, nor `--help` for
# torch. These are the public submodules.
_SUBMODULES = ("kernels", "likelihoods", "means")
# The module that defines each public class and function.
_HOMES = {
    "ElboModule": "training.elbo",
    "ExpertParallelStrategy": "distributed.strategy",
    "Paths": "surrogate.paths",
    "ProSparClassifier": "surrogate.classifier",
    "ProSparDataModule": "training.datamodule",
    "ProSparError": "errors",
    "ProSparGP": "gp.prospar.model",
    "ProSparModule": "auto.module",
    "ProSparRegressor": "surrogate.estimator",
    "Propagation": "surrogate.propagation",
    "Surrogate": "surrogate.loaded",
    "load": "surrogate.loaded",
}

__all__ = [
    "ElboModule",
    "ExpertParallelStrategy",
    "Paths",
    "ProSparClassifier",
    "ProSparDataModule",
    "ProSparError",
    "ProSparGP",
    "ProSparModule",
    "ProSparRegressor",
    "Propagation",
    "Surrogate",
    "kernels",
    "likelihoods",
    "load",
    "means",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
