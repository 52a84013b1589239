"""A make-believe GPU, on which a tensor in the wrong place fails as it would under CUDA.

All numbers stay in the host's memory. A note on each storage says where it is meant to be.
"""

import weakref
from collections import Counter
from contextlib import contextmanager

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, ddp
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE, HOST = torch.device("privateuseone", 0), torch.device("cpu")
# Their result, or its shape, is read by the host.
READING = {"_local_scalar_dense", "nonzero", "bincount", "_unique2", "unique_dim", "_linalg_check_errors"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

# A storage that torch's C++ made without looking at a tensor has no entry, and suits either side.
_places = weakref.WeakKeyDictionary()


class WrongDeviceError(AssertionError):
    pass


def _tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor) and leaf.layout == torch.strided]


def place_of(tensor):
    with torch._C.DisableTorchFunction():
        return _places.get(tensor.untyped_storage())


def _settle(tensor, place):
    with torch._C.DisableTorchFunction():
        _places[tensor.untyped_storage()] = place
    return tensor


def _named(device):
    return DEVICE if torch.device(device).type == DEVICE.type else torch.device(device)


class _Kernels(TorchDispatchMode):
    """Sees every operation, those of the backward pass too."""

    def __init__(self, stalls):
        super().__init__()
        self.stalls = stalls

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            given, name = _tensors(args, kwargs), operator.overloadpacket.__name__
            places = [place_of(tensor) for tensor in given]
            if operator.namespace == "c10d":
                self.stalls[f"collective {name}"] += 1
            elif DEVICE in places and name != "set_":
                self._check(name, given, places)
            result = operator(*args, **kwargs or {})
            for tensor in _tensors(result) if any(places) else []:
                if place_of(tensor) is None:
                    _settle(tensor, DEVICE if DEVICE in places else HOST)
            return result

    def _check(self, name, given, places):
        if name in READING or name in INDEXING and any(tensor.dtype == torch.bool for tensor in given[1:2]):
            self.stalls[f"read by {name}"] += 1
        # CUDA takes single numbers from the host, but does not write to them.
        strays = [
            i
            for i, place in enumerate(places)
            if place == HOST and (given[i].ndim or name[-1] == "_" and not i)
        ]
        if strays and (name == "copy_" or name in INDEXING and places[0] == DEVICE):
            self.stalls[f"copy by {name}"] += 1
        elif strays:
            raise WrongDeviceError(f"{name} got tensors on two devices")


class _Calls(TorchFunctionMode):
    """Sees what Python asks of torch, with the devices that it names."""

    def __init__(self, stalls):
        super().__init__()
        self.stalls = stalls

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        on_device = bool(args) and any(place_of(tensor) == DEVICE for tensor in _tensors(args[0]))
        if name in ("__get__", "__set__"):
            return DEVICE if on_device and function.__self__ is Tensor.device else function(*args, **kwargs)
        if function in (Tensor.to, Tensor.cpu):
            return self._moved(args[0], args[1:] if function is Tensor.to else [HOST], kwargs)
        if on_device and name in ("numpy", "__array__"):
            raise WrongDeviceError(f"{name} needs a tensor on the host")
        if on_device and name == "tolist":
            self.stalls["read by tolist"] += 1
        asked = kwargs.get("device") and _named(kwargs["device"])
        if asked == DEVICE:
            kwargs["device"] = HOST
        if name in ("tensor", "new_tensor") and (asked == DEVICE or on_device):
            self.stalls[f"copy by {name}"] += 1
        places = [place_of(tensor) for tensor in _tensors(args, kwargs)]
        result = function(*args, **kwargs)
        for tensor in _tensors(result):
            if asked or name in ("new_tensor", "__deepcopy__"):
                _settle(tensor, asked or places[0] or HOST)
            elif place_of(tensor) is None and all(places):
                _settle(tensor, DEVICE if DEVICE in places else HOST)
        return result

    def _moved(self, tensor, args, kwargs):
        now, words = place_of(tensor) or HOST, [*args, *kwargs.values()]
        like = next((word for word in words if isinstance(word, Tensor)), None)
        dtype = next(
            (w for w in words if isinstance(w, torch.dtype)), (tensor if like is None else like).dtype
        )
        wanted = next((_named(w) for w in words if isinstance(w, str | torch.device)), now)
        wanted = wanted if like is None else place_of(like) or HOST
        if wanted == now:
            return tensor.to(dtype, copy=kwargs.get("copy", False))
        if not kwargs.get("non_blocking"):
            self.stalls["blocking copy"] += 1
        moved = _settle(tensor.to(dtype, copy=True), wanted)
        if moved.grad_fn is not None:
            # The gradient of a copy travels back to where the original is.
            moved.grad_fn.register_hook(lambda gradients, _: (_settle(gradients[0].clone(), now),))
        return moved


@contextmanager
def second_device():
    """Trainers that are given the CPU use DEVICE. Yields a count of all that would make the host wait."""
    stalls, connect = Counter(), ddp._init_dist_connection
    save = torch.save

    def save_from_the_host(content, *args, **kwargs):
        if any(place_of(tensor) == DEVICE for tensor in _tensors(content)):
            raise WrongDeviceError("a saved file would need a GPU to open")
        save(content, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "save", save_from_the_host)
        patch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
        for strategy in (SingleDeviceStrategy, DDPStrategy):
            patch.setattr(strategy, "root_device", property(lambda _: DEVICE, lambda *_: None))
        patch.setattr(DDPStrategy, "determine_ddp_device_ids", lambda _: None)
        patch.setattr(ddp, "_init_dist_connection", lambda environment, _, **__: connect(environment, "gloo"))
        for name in ("_accelerator_graph_capture_health_check", "_cuda_graph_capture_health_check"):
            patch.setattr(torch.optim.Optimizer, name, lambda _: None, raising=False)
        with _Calls(stalls), _Kernels(stalls):
            yield stalls
