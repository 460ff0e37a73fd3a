"""Each of torch's operations on the simulated GPU: checked for mixed devices, run, and counted."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from tests.simulated.hollow import hollow_result, is_large, is_too_large
from tests.simulated.kernels import STAND_INS, workspace_bytes
from tests.simulated.placement import DeviceFaultError, is_on_the_gpu, tensors_in

aten = torch.ops.aten
ACROSS_DEVICES = (aten.copy_, aten._foreach_copy_, aten.set_)
TAKE_HOST_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
PRODUCTS = (aten.mm, aten.addmm, aten.addmm_, aten.bmm, aten.baddbmm, aten.convolution)
READ_WHAT_THEY_WRITE = (aten.index, aten.index_select, aten.embedding)  # and not their whole source
READ_NOTHING = (aten.zeros_like, aten.new_zeros, aten.ones_like, aten.new_ones, aten.zero_, aten.fill_)
MAKE_NO_STORAGE = (aten._unsafe_view, aten.set_)


class Operations(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self._device = device

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, inputs = kwargs or {}, tensors_in((args, kwargs))
        with torch._C.DisableTorchFunction():
            if operation.namespace == "c10d":
                return _collective(operation, args, kwargs)
            is_a_view = operation.is_view or operation.overloadpacket in MAKE_NO_STORAGE
            if is_a_view or any(each.is_meta for each in inputs) or str(kwargs.get("device")) == "meta":
                return self._lifted(operation, operation(*args, **kwargs))
            _require_one_device(operation, args, inputs)
            result = self._run(operation, args, kwargs)
            self._count(operation, inputs, tensors_in(result))
            return result

    def _lifted(self, operation, result):
        """torch makes a tensor of a list that indexes or fills another, and puts it beside that one."""
        if operation.overloadpacket is aten.lift_fresh and result.dim() and self._device.near_the_gpu:
            self._device.place(result, on_the_gpu=True)
        return result

    def _run(self, operation, args, kwargs):
        if is_too_large(operation, args, kwargs):
            self._device.skipped += 1
            return hollow_result(operation, args, kwargs)
        return STAND_INS.get(operation.overloadpacket, operation)(*args, **kwargs)

    def _count(self, operation, inputs, outputs):
        device, kind = self._device, operation.overloadpacket
        on_the_gpu = any(map(is_on_the_gpu, inputs)) if inputs else device.near_the_gpu
        if device.told_gpu is not None:
            on_the_gpu = device.told_gpu
        if not operation._schema.is_mutable:
            for tensor in outputs:
                device.place(tensor, on_the_gpu)
        if not on_the_gpu or kind in PRODUCTS or "empty" in kind.__name__:
            return
        if kind in STAND_INS:
            workspace = workspace_bytes(kind, inputs)
            device.memory.add(workspace)
            device.memory.add(-workspace)
            return
        read = inputs[1:] if kind is aten.copy_ else inputs
        read = [] if kind in READ_NOTHING else outputs if kind in READ_WHAT_THEY_WRITE else read
        device.bytes_moved[kind.__name__] += sum(map(_bytes, [*read, *outputs]))


def _require_one_device(operation, args, inputs):
    kind = operation.overloadpacket
    if kind in ACROSS_DEVICES or not any(map(is_on_the_gpu, inputs)):
        return
    if kind in TAKE_HOST_INDICES:
        inputs = tensors_in([args[0], *args[2:]])
    # A lone number may stay on the host.
    if any(each.dim() and each.numel() and not is_on_the_gpu(each) for each in inputs):
        raise DeviceFaultError(f"{kind} got tensors on both the GPU and the CPU")


def _collective(operation, args, kwargs):
    """The other ranks do not exist, so nothing is exchanged."""
    tensors = tensors_in(args)
    if "barrier" not in operation.__name__ and not all(map(is_on_the_gpu, tensors)):
        raise DeviceFaultError(f"NCCL cannot send a CPU tensor in {operation}")
    if any(map(is_large, tensors)):  # torch's fake group would copy it, and so take real memory
        args = tree_map_only(torch.Tensor, lambda each: each.new_empty(0), args)
    return operation(*args, **kwargs)


def _bytes(tensor):
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())  # a broadcast one is read once
