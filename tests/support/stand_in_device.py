"""A stand-in for a GPU: a torch device whose tensors wrap real ones on the CPU.

As on CUDA, an op refuses tensors from two devices, NumPy refuses the tensors, and hmmtorch takes its plain-torch paths
in place of its CPU kernels. It counts copies and reads. It cannot show races, NCCL, Triton or speed.

Importing it changes torch's idea of the machine's accelerator for good, so tests use it in a process of its own.
"""

from collections import Counter

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

NAME = "standin"


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


_setup_privateuseone_for_python_backend(NAME, _Backend())
DEVICE = torch.device(NAME, 0)
aten = torch.ops.aten
counts = Counter()
"""Calls on the device by the op's name, "uploads", "downloads" and "reads"; and the "waits" that CUDA would make."""
shortcuts = {"cpu_kernels": False}
"""With this on, hmmtorch's own ops check their arguments' devices and then run on the CPU, which is far quicker."""
refused_dtypes = set()

# CUDA takes indices from the CPU in these.
_INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default}
# The host needs these ops' values, if only for the size of the result.
_WAITING = "nonzero masked_select _unique2 unique_consecutive bincount repeat_interleave equal _linalg_check_errors"


class StandInTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        tensor.values_ = values
        return tensor

    def __repr__(self):
        return f"StandInTensor({self.values_!r})"

    def _set_data(self, other):
        """`Module.double()` changes a parameter this way."""
        torch.Tensor.data.__set__(self, other)
        self.values_ = other.values_

    data = property(torch.Tensor.data.__get__, _set_data)

    def tolist(self):
        counts.update(["reads", "waits"])
        return self.values_.tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **kwargs or {})


def _run(op, *args, **kwargs):
    counts[op._schema.name] += 1
    if op.namespace == "hmmtorch":
        return _run_own_op(op, args)
    target = torch.device(kwargs["device"]) if kwargs.get("device") is not None else DEVICE
    counts["waits"] += _waits(op, args, target)
    if op is aten.copy_.default:
        counts["uploads"] += not isinstance(args[1], StandInTensor)
        counts["downloads"] += not isinstance(args[0], StandInTensor)
    elif op is aten._to_copy.default:
        counts["downloads"] += target.type == "cpu"
    elif op is aten._local_scalar_dense.default:
        counts["reads"] += 1
    else:
        _refuse_mixed(op, (args[0], args[2:]) if op in _INDEXING else (args, kwargs))
    plain_args, plain_kwargs = tree_map(_unwrapped, (args, kwargs))
    result = op(*plain_args, **plain_kwargs | ({"device": "cpu"} if "device" in kwargs else {}))
    if op._schema.is_mutable and op._schema.returns and op._schema.returns[0].alias_info:
        changed = kwargs.get("out", args[0])
        if isinstance(changed, StandInTensor) and (changed.shape, changed.stride()) != (result.shape, result.stride()):
            with torch._C._DisableTorchDispatch():
                changed.data = StandInTensor(result)
        return changed
    return result if target.type == "cpu" else tree_map(_wrapped, result)


def _waits(op, args, target):
    if op is aten.copy_.default:
        return not isinstance(args[0], StandInTensor) or not (isinstance(args[1], StandInTensor) or any(args[2:]))
    if op in _INDEXING:
        return any(x is not None and (x.dtype == torch.bool or not isinstance(x, StandInTensor)) for x in args[1])
    return target.type == "cpu" or op._schema.name[6:] in [*_WAITING.split(), "_local_scalar_dense"]


def _run_own_op(op, args):
    _refuse_mixed(op, args)
    if shortcuts["cpu_kernels"]:
        return tree_map(_wrapped, op(*tree_map(_unwrapped, args)))
    return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)


def _refuse_mixed(op, arguments):
    for tensor in tree_leaves(arguments):
        if isinstance(tensor, torch.Tensor) and not isinstance(tensor, StandInTensor) and tensor.ndim:
            raise RuntimeError(f"{op}: expected all tensors on {DEVICE}, but found one on {tensor.device}")


def _unwrapped(value):
    return value.values_ if isinstance(value, StandInTensor) else value


def _wrapped(value):
    if isinstance(value, torch.Tensor) and value.dtype in refused_dtypes:
        raise TypeError(f"{DEVICE} has no {value.dtype}")
    return StandInTensor(value) if isinstance(value, torch.Tensor) else value


# Factories have no tensor to dispatch on, and `torch.tensor` copies with the dispatch to Python turned off.
_library = torch.library.Library("aten", "IMPL")
for _op in aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step, aten.arange.start:
    _library.impl(_op, lambda *args, _op=_op, **kwargs: _run(_op, *args, **kwargs), "PrivateUse1")
for _op in aten.arange.default, aten.eye.default, aten.eye.m, aten.linspace.default, aten.triu_indices.default:
    _library.impl(_op, lambda *args, _op=_op, **kwargs: _run(_op, *args, **kwargs), "PrivateUse1")
_library.impl(
    aten._copy_from.default, lambda source, to, *rest: _run(aten.copy_.default, to, source, *rest), "PrivateUse1"
)


class StandInAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class StandInStrategy(SingleDeviceStrategy):
    """For `trainer.strategy._target_`."""

    def __init__(self):
        super().__init__(DEVICE)


OVERRIDES = [f"trainer.{key}={{_target_:{__name__}.StandIn{key.title()}}}" for key in ("accelerator", "strategy")]
