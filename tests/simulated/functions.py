"""What Python code sees of the simulated GPU: a tensor's device, moves between devices, and `device=`."""

import torch
from torch.overrides import TorchFunctionMode, redispatch_function

from tests.simulated.kernels import fused_rms_norm
from tests.simulated.placement import GPU, DeviceFaultError, is_on_the_gpu, tensors_in

OF_A_GPU_TENSOR = {"device": GPU, "is_cuda": True, "is_cpu": False}
FROM_DATA = ("tensor", "as_tensor", "new_tensor", "asarray")  # which fill a tensor on the host first


class Functions(TorchFunctionMode):
    def __init__(self, device):
        super().__init__()
        self._device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in OF_A_GPU_TENSOR and is_on_the_gpu(args[0]):
                return OF_A_GPU_TENSOR[attribute]
        if name in ("__get__", "__set__", "device", "_parse_to"):
            return function(*args, **kwargs)
        if name == "pin_memory":
            return args[0]
        if name in ("to", "cuda", "cpu"):
            return self._moved(name, args[0], args[1:], kwargs)
        is_near = any(map(is_on_the_gpu, tensors_in((args, kwargs))))
        if name in ("backward", "grad"):
            # Hooks and custom functions are Python code too, and a mode is off within its own handler.
            with self, self._device.placing(None, near_the_gpu=is_near):
                return redispatch_function(function, types, args, kwargs)
        if is_near and name in ("numpy", "__array__"):
            raise DeviceFaultError("numpy cannot read a tensor on the GPU")
        if is_near and name == "rms_norm":
            return fused_rms_norm(*args, **kwargs)
        return self._called(function, args, kwargs, is_near)

    def _called(self, function, args, kwargs, is_near):
        kwargs.pop("pin_memory", None)
        told_gpu = None
        if kwargs.get("device") is not None and str(kwargs["device"]) != "meta":
            told_gpu, kwargs["device"] = _names_the_gpu(kwargs["device"]), "cpu"
        if getattr(function, "__name__", "") in FROM_DATA:
            with self._device.placing(None):
                made = function(*args, **kwargs)
            return self._moved("cuda" if (is_near if told_gpu is None else told_gpu) else "cpu", made, (), {})
        with self._device.placing(told_gpu, is_near):
            return function(*args, **kwargs)

    def _moved(self, name, tensor, args, kwargs):
        place, dtype, copy = name, None, kwargs.pop("copy", False)
        if name == "to" and args and isinstance(args[0], torch.Tensor):
            place, dtype = "cuda" if is_on_the_gpu(args[0]) else args[0].device, args[0].dtype
        elif name == "to":
            args = [GPU if type(each) is int else each for each in args]
            kwargs = {key: GPU if type(each) is int else each for key, each in kwargs.items()}
            place, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if str(place) == "meta" or tensor.is_meta:
            return tensor.to("meta", dtype)
        to_the_gpu = is_on_the_gpu(tensor) if place is None else _names_the_gpu(place)
        with self._device.placing(to_the_gpu):
            return tensor.to(dtype or tensor.dtype, copy=copy or to_the_gpu != is_on_the_gpu(tensor))


def _names_the_gpu(device):
    return isinstance(device, int) or str(device).startswith("cuda")
