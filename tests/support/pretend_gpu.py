"""A GPU that is not there, for testing where tensors are placed. It runs no CUDA kernel.

Tensors stay in host memory, and the storage of those "on the GPU" carries a label. Every call of
torch is held to CUDA's rules: no mixing of devices, and no NumPy array of a GPU's tensor.
Calls within a backward pass are not checked.
"""

import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("cuda", 0)
# These take tensors of both devices on a real GPU too.
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}
_READS_VALUES = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__"}


def _tensors(values):
    if isinstance(values, torch.Tensor):
        return [values] if values.layout == torch.strided else []
    if isinstance(values, dict):
        values = list(values.values())
    return [t for v in values for t in _tensors(v)] if isinstance(values, list | tuple) else []


def is_on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "is_on_pretend_gpu", False)


def _placed(result):
    for tensor in _tensors(result):
        tensor.untyped_storage().is_on_pretend_gpu = True
    return result


def _names_gpu(value):
    return isinstance(value, str | torch.device) and str(value).partition(":")[0] == "cuda"


def _on_host(value):
    return "cpu" if _names_gpu(value) else value


class _Rules(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "pin_memory":
            return args[0]
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if kwargs.get("device") is not None and name != "_parse_to":
            made = function(*args, **kwargs | {"device": _on_host(kwargs["device"])})
            if not _names_gpu(kwargs["device"]):
                return made
            self._check_generator(name, kwargs)
            # `as_tensor` would otherwise share memory with what it was given.
            return _placed(made.clone() if name in ("as_tensor", "asarray") else made)
        given = _tensors([args, kwargs])
        if not any(map(is_on_gpu, given)):
            return function(*args, **kwargs)
        if name == "__get__":
            facts = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
            if (attribute := getattr(function.__self__, "__name__", "")) in facts:
                return facts[attribute]
        if name in _MAY_MIX:
            return function(*args, **kwargs)
        self._check(name, given)
        self._check_generator(name, kwargs)
        self.counts["waits"] += name in _READS_VALUES
        self.counts[name] += 1
        return _placed(function(*args, **kwargs))

    def _check(self, name, given):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in _INDEXING:  # a GPU's tensor takes indices from the host, but not the reverse
            is_mixed = not is_on_gpu(given[0]) and name != "__setitem__"
        else:  # a scalar on the host goes with anything, unless it is to hold the result
            in_place = name.endswith("_") and not name.endswith("__")
            is_mixed = any(t.ndim and not is_on_gpu(t) for t in given) or (
                in_place and not name.startswith("_") and not is_on_gpu(given[0])
            )
        if is_mixed:
            raise RuntimeError(f"{name}: expected all tensors on one device, found cuda:0 and cpu")

    def _check_generator(self, name, kwargs):
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{name}: expected a 'cuda' generator, found 'cpu'")

    def _move(self, name, tensor, *args, **kwargs):
        to_gpu = {"cpu": False, "cuda": True}.get(name, is_on_gpu(tensor))
        for value in (*args, *kwargs.values()):
            if isinstance(value, torch.Tensor):
                to_gpu = is_on_gpu(value)
            elif isinstance(value, str | torch.device):
                to_gpu = _names_gpu(value)
        moved = tensor
        if name in ("to", "type_as"):
            moved = tensor.to(*map(_on_host, args), **{k: _on_host(v) for k, v in kwargs.items()})
        if to_gpu != is_on_gpu(tensor):
            self.counts["uploads" if to_gpu else "waits"] += 1
            moved = moved.clone()
        return _placed(moved) if to_gpu else moved


def _is_available():
    """Torch itself and other libraries are told the truth, or they would start CUDA."""
    return sys._getframe(1).f_globals["__name__"].startswith("sarforge")


@contextmanager
def pretend_gpu():
    """Within it, SARForge finds one GPU, also in the threads that it starts.

    It yields a count of the calls made on the GPU, by their name. Beside them, "uploads" counts
    the tensors that were moved there, and "waits" those that were read back.
    """
    counts, run = Counter(), threading.Thread.run
    stream = mock.Mock(device=DEVICE)

    def run_with_rules(thread):
        with _Rules(counts):
            run(thread)

    stand_ins = {
        "is_available": _is_available,
        "is_bf16_supported": lambda including_emulation=True: False,
        "synchronize": lambda device=None: None,
        "set_device": lambda device: None,
        "Stream": lambda device=None: stream,
        "current_stream": lambda device=None: stream,
        "stream": nullcontext,
    }
    import torch._dynamo  # an optimiser would import it later, and it subclasses what is replaced

    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **stand_ins))
        stack.enter_context(mock.patch.object(torch.Tensor, "record_stream", lambda *_: None))
        stack.enter_context(mock.patch.object(threading.Thread, "run", run_with_rules))
        stack.enter_context(_Rules(counts))
        yield counts
