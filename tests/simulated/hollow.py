"""Large tensors have a shape and addresses, but are never computed. So a 32B model takes little time or memory."""

import math
import mmap

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.simulated.placement import tensors_in

MOST_FLOATS, MOST_OTHERS = 1 << 19, 1 << 22  # elements. Token ids and indices must stay real
MAP_NORESERVE = 0x4000  # or Linux would refuse one tensor that is larger than its memory
_shapes = {}


def is_large(tensor):
    return tensor.numel() > (MOST_FLOATS if tensor.is_floating_point() else MOST_OTHERS)


def is_too_large(operation, args, kwargs):
    if any(map(is_large, tensors_in((args, kwargs)))):
        return True
    names = [argument.name for argument in operation._schema.arguments]
    if "size" in names[: len(args)]:
        is_whole = not (kwargs.get("dtype") or torch.float32).is_floating_point
        return math.prod(args[names.index("size")]) > (MOST_OTHERS if is_whole else MOST_FLOATS)
    return operation.overloadpacket is torch.ops.aten.mm and len(args[0]) * args[1].shape[1] > MOST_FLOATS


def hollow_result(operation, args, kwargs):
    if operation._schema.is_mutable:
        return kwargs.get("out", args[0]) if operation._schema.returns else None
    kwargs = {key: value for key, value in kwargs.items() if key != "generator"}
    if operation.overloadpacket is torch.ops.aten.randint:
        operation = torch.ops.aten.randint.default
    if operation.overloadpacket is torch.ops.aten.index:  # a mask's values decide the shape
        args = (args[0], [part for index in args[1] for part in _as_numbers(index)])
    key = (operation, *map(_described, tree_leaves((args, kwargs))))
    if key not in _shapes:  # finding them is slow, and each layer asks again
        on_meta = {"device": "meta"} if "device" in kwargs else {}
        meta_args, meta_kwargs = tree_map_only(torch.Tensor, _as_meta, (args, kwargs))
        _shapes[key] = operation(*meta_args, **meta_kwargs | on_meta)
    return tree_map_only(torch.Tensor, _allocated, _shapes[key])


def _as_numbers(index):
    return index.nonzero(as_tuple=True) if index is not None and index.dtype == torch.bool else [index]


def _described(value):
    return (value.shape, value.stride(), value.dtype) if isinstance(value, torch.Tensor) else value


def _as_meta(tensor):
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")


def _allocated(like):
    if not is_large(like):  # ones, since DeepSpeed refuses a gradient whose norm is 0
        made = torch.empty_strided(like.shape, like.stride(), dtype=like.dtype)
        return made.fill_(like.is_floating_point())
    pages = mmap.mmap(
        -1, like.untyped_storage().nbytes(), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE
    )
    storage = torch.frombuffer(pages, dtype=torch.uint8).untyped_storage()
    return torch.empty(0, dtype=like.dtype).set_(storage, 0, like.shape, like.stride())
