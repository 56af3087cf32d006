"""An accelerator without float64, as Apple's MPS is. It poses as the meta device and computes on the CPU."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from bayes_svgd._core.devices import has_float64

aten = torch.ops.aten
DEVICE = torch.device("meta")
# Like a real device, it takes indices from the CPU and copies in both directions.
MAY_MIX = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("Cannot convert a tensor on this device to float64.")
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def tolist(self):
        return self.held.tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _run(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    is_there = any(isinstance(tensor, OnDevice) for tensor in tensors)
    if (
        is_there
        and func.overloadpacket not in MAY_MIX
        and any(type(t) is not OnDevice and t.ndim for t in tensors)
    ):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {func}.")
    if func.overloadpacket is aten.index and is_there and not isinstance(args[0], OnDevice):
        raise RuntimeError("Indices should be on the CPU or on the indexed tensor's device.")
    if kwargs.get("device") is not None:
        is_there, kwargs = torch.device(kwargs["device"]) == DEVICE, {**kwargs, "device": torch.device("cpu")}
    plain_args, plain_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
    result = func(*plain_args, **plain_kwargs)
    if args and result is plain_args[0] and func._schema.is_mutable:
        return args[0]
    return tree_map_only(torch.Tensor, OnDevice, result) if is_there else result


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """These constructors would drop their values on the meta device before any dispatch."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor:
            func, kwargs, args = (
                torch.tensor,
                {"dtype": args[0].dtype, "device": args[0].device, **kwargs},
                args[1:],
            )
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], OnDevice):
            index = torch.tensor(args[1]) if isinstance(args[1], list) else args[1]
            values = [
                v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=args[0].dtype) for v in args[2:]
            ]
            args = (args[0], index, *values)
        return func(*args, **kwargs)


@contextmanager
def emulated():
    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls, "cpu")

    has_float64.cache_clear()
    try:
        with _Operations(), _Literals(), mock.patch("torch.Generator", Generator):
            yield DEVICE
    finally:
        has_float64.cache_clear()
