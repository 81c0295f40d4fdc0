"""What a GPU would do, as far as a CPU can show it. Each is a context, around any call."""

import weakref
from collections import Counter

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from torchsure.support import precision
from torchsure.support.chunks import map_tensors

aten = torch.ops.aten


def tensors_in(tree):
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class Census(TorchDispatchMode):
    """Counts the operators, those at which a GPU would wait, and the peak of memory.

    On the meta device a call takes the path that it takes on a GPU, and no time.
    """

    def __init__(self):
        super().__init__()
        self.operators, self.waits = Counter(), Counter()
        self.peak_bytes = self.largest_eigh = self._bytes = 0
        self._alive = weakref.WeakSet()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        output = operator(*args, **(kwargs or {}))
        name, results = operator.overloadpacket.__name__, tensors_in(output)
        self.operators[name] += not operator.is_view
        if name == "_linalg_eigh":
            self.largest_eigh = max(self.largest_eigh, args[0].shape[:-2].numel())
        from_host = any(x.is_meta for x in results) and any(x.is_cpu for x in tensors_in(args))
        if name in ("_linalg_eigh", "_linalg_check_errors") or (from_host and "copy" in name):
            self.waits[name] += 1
        self._alive.update(x.untyped_storage() for x in tensors_in(args))
        for storage in (x.untyped_storage() for x in results):
            if storage not in self._alive:
                self._alive.add(storage)
                self._bytes += storage.nbytes()
                weakref.finalize(storage, self._release, storage.nbytes())
        self.peak_bytes = max(self.peak_bytes, self._bytes)
        return output

    def _release(self, count):
        self._bytes -= count


class TF32(TorchDispatchMode):
    """Rounds the factors of convolutions to 11 bits, and of products unless the setting forbids."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        products = (aten.mm, aten.bmm, aten.addmm, aten.baddbmm)
        allowed = torch.get_float32_matmul_precision() != "highest"
        if operator.overloadpacket is aten.convolution:
            args = (*map(_rounded, args[:2]), *args[2:])
        elif allowed and operator.overloadpacket in products:
            args = (*args[:-2], *map(_rounded, args[-2:]))
        return operator(*args, **(kwargs or {}))


def _rounded(factor):
    if factor.dtype != torch.float32:
        return factor
    mantissa, exponent = torch.frexp(factor)
    return torch.ldexp((mantissa * 2**11).round(), exponent - 11)


class HalfConvolutions(TorchDispatchMode):
    """Any CPU as one with 16-bit instructions, which sum in float32 and round the result."""

    count = 0

    def __enter__(self):
        self._native = precision.CPU_HALF_DTYPES
        precision.CPU_HALF_DTYPES = [torch.bfloat16, torch.float16]
        return super().__enter__()

    def __exit__(self, *error):
        precision.CPU_HALF_DTYPES = self._native
        return super().__exit__(*error)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        convolves = operator.overloadpacket in (aten.convolution, aten.convolution_backward)
        if not convolves or args[0].itemsize != 2:
            return operator(*args, **(kwargs or {}))
        self.count += 1
        output = operator(*map_tensors(torch.Tensor.float, args), **(kwargs or {}))
        return map_tensors(lambda tensor: tensor.to(args[0].dtype), output)


class NoFloat64(TorchDispatchMode):
    """Makes the meta device refuse float64, as Apple's MPS does, and tensors of another device.

    What it copies to the CPU is made up, so only the path of a call is tested, and no value.
    """

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, inputs = kwargs or {}, tensors_in((args, kwargs))
        if (
            operator is aten._to_copy.default
            and args[0].is_meta
            and str(kwargs.get("device")) == "cpu"
        ):
            if kwargs.get("dtype") == torch.float64:
                raise TypeError("the device cannot convert to float64")
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
        indexing = operator.overloadpacket in (
            aten.index,
            aten.index_put,
            aten.index_put_,
            aten.copy_,
        )
        if len({x.device for x in inputs if x.ndim}) > 1 and not indexing:
            raise RuntimeError(f"{operator} got tensors of two devices")
        output = operator(*args, **kwargs)
        if any(
            x.is_meta and x.dtype in (torch.float64, torch.complex128) for x in tensors_in(output)
        ):
            raise TypeError(f"{operator} gave float64 on the device")
        return output
