"""Follows which tensors are on the stand-in GPU, through every call of PyTorch."""

import collections
import warnings

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils import _device

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")


def names(text):
    return frozenset(text.split())


# These take a CPU tensor without axes beside GPU tensors, as they take a number.
TAKE_SCALARS = names("""add sub subtract rsub mul div true_divide truediv rdiv radd rmul rtruediv
pow rpow remainder mod floordiv floor_divide eq ne lt le gt ge and or xor iand ior iadd isub
imul where maximum minimum masked_fill lerp isclose _foreach_add""")
# The result is where the first argument is, wherever the others are.
TAKE_ANY = names("""copy expand_as view_as reshape_as fill _foreach_copy deepcopy
_has_compatible_shallow_copy_type register_hook""")
FROM_DATA = names("tensor as_tensor asarray new_tensor")
MAKE_THE_HOST_WAIT = names("""item tolist bool_ float_ int_ index format nonzero equal allclose
unique unique_consecutive masked_select inverse linalg_inv linalg_solve linalg_cholesky linalg_eigh
linalg_eigvalsh linalg_svd""")
ADD_IN_ANY_ORDER = names("scatter_add index_add")
PRODUCTS = names("matmul rmatmul bmm mv dot addmm einsum")


# The storages on the GPU, by their addresses. A weak reference keeps an address from being reused.
MARKED, QUEUE = {}, collections.deque()


def storage_of(x):
    return torch.func.debug_unwrap(x).untyped_storage()


def on_gpu(x):
    with torch._C.DisableTorchFunction():
        return storage_of(x)._cdata in MARKED


def tensors_in(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [x for each in value for x in tensors_in(each)]
    return []


def forget_the_dead():
    """A few marks at a time. Left in place, they would break up the freed memory."""
    for _ in range(min(3, len(QUEUE))):
        if MARKED[address := QUEUE.popleft()].expired():
            del MARKED[address]
        else:
            QUEUE.append(address)


def put_on_gpu(result):
    with torch._C.DisableTorchFunction():
        for x in tensors_in(result):
            if (storage := storage_of(x))._cdata not in MARKED:
                forget_the_dead()
                MARKED[storage._cdata] = StorageWeakRef(storage)
                QUEUE.append(storage._cdata)
    return result


def is_gpu(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


def refuse(name):
    raise RuntimeError(
        "Expected all tensors to be on the same device, but found at least two devices, cuda:0 and"
        f" cpu! (in {name})"
    )


class StandIn(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.sync_debug_mode = "default"
        self.calls = 0  # that had a tensor on the GPU
        self.in_backward_on_gpu = False
        self.disorder = torch.Generator().manual_seed(0)

    def wait(self, name):
        message = f"called a synchronizing CUDA operation ({name})"
        if self.sync_debug_mode == "error":
            raise RuntimeError(message)
        if self.sync_debug_mode == "warn":
            warnings.warn(message, stacklevel=1)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, full_name = kwargs or {}, getattr(func, "__name__", "")
        if special := getattr(self, f"on_{full_name.strip('_')}", None):
            return special(func, *args, **kwargs)
        if full_name in ("__bool__", "__float__", "__int__"):  # as against x.float()
            name = full_name[2:-1]
        else:
            name = full_name.strip("_") if full_name.startswith("__") else full_name.rstrip("_")
        inputs = tensors_in([args, list(kwargs.values())])
        places = [on_gpu(x) for x in inputs]
        if kwargs.get("device") is None and func in _device._device_constructors():
            kwargs = kwargs | {"device": _device.CURRENT_DEVICE}
        if kwargs.get("device") is not None or name in FROM_DATA:
            return self.create(func, name, args, kwargs, places)
        self.check_generator(kwargs, any(places))
        if not any(places):
            return func(*args, **kwargs)
        self.calls += 1
        if name in TAKE_ANY:
            if name == "copy" and not all(places):
                self.wait(name)
            return (put_on_gpu if places[0] else lambda x: x)(func(*args, **kwargs))
        in_place = full_name.endswith("_") and not full_name.endswith("__")
        for k, (x, place) in enumerate(zip(inputs, places, strict=True)):
            if not place and (x.ndim or name not in TAKE_SCALARS or (in_place and k == 0)):
                refuse(name)
        if name in PRODUCTS and not inputs[0].is_floating_point():
            raise RuntimeError(f"{name}_cuda not implemented for {inputs[0].dtype}")
        if name in MAKE_THE_HOST_WAIT:
            self.wait(name)
        if name in ADD_IN_ANY_ORDER and not torch.are_deterministic_algorithms_enabled():
            args = self.shuffled(*args)
        return put_on_gpu(func(*args, **kwargs))

    def shuffled(self, total, axis, index, source):
        order = torch.randperm(source.shape[axis], generator=self.disorder)
        index = index.index_select(axis if index.ndim > 1 else 0, order)
        return total, axis, index, source.index_select(axis, order)

    @staticmethod
    def check_generator(kwargs, gpu):
        generator = kwargs.get("generator")
        if generator is not None and is_gpu(generator.device) != gpu:
            wanted = "cuda" if gpu else "cpu"
            raise RuntimeError(f"Expected a {wanted} device for generator, not {generator.device}")

    def create(self, func, name, args, kwargs, places):
        """A call that names its result's device, or takes data from anywhere."""
        like = bool(args) and isinstance(args[0], Tensor)
        device = kwargs.get("device")
        if device is not None and torch.device(device).type == "meta":
            return func(*args, **kwargs)
        gpu = like and places[0] if device is None else is_gpu(device)
        self.check_generator(kwargs, gpu)
        if name in ("as_tensor", "asarray") and like:
            args = (self.moved(args[0], gpu), *args[1:])
        elif name in FROM_DATA and gpu:
            self.wait(name)
        result = func(*args, **kwargs | ({} if device is None else {"device": CPU}))
        shares_numpy = name in ("as_tensor", "asarray") and not like
        return put_on_gpu(result.clone() if shares_numpy else result) if gpu else result

    def moved(self, x, gpu):
        if on_gpu(x) == gpu:
            return x
        self.wait("a copy between devices")
        return put_on_gpu(x.clone()) if gpu else x.clone()

    def on_get(self, func, x):
        field, found = getattr(func.__self__, "__name__", ""), func(x)
        if field not in ("device", "is_cuda", "is_cpu", "grad") or not on_gpu(x):
            return found
        return {"device": GPU, "is_cuda": True, "is_cpu": False}.get(field, put_on_gpu(found))

    def on_set(self, func, *args):
        return func(*args)

    def on_device(self, func, *args, **kwargs):
        return func(*args, **kwargs)

    def on_parse_to(self, func, *args, **kwargs):
        device, *rest = func(*args, **kwargs)
        return GPU if any(map(on_gpu, tensors_in(args))) else device, *rest

    def on_to(self, func, x, *args, copy=False, **kwargs):
        device, dtype, _, layout = self.on_parse_to(torch._C._nn._parse_to, *args, **kwargs)
        if device is not None and device.type == "meta":
            return func(x, *args, **kwargs)
        gpu = on_gpu(x) if device is None else is_gpu(device)
        options = {"copy": copy, "memory_format": layout or torch.preserve_format}
        result = func(self.moved(x, gpu), dtype or x.dtype, **options)
        return put_on_gpu(result) if gpu else result

    def on_mm(self, func, left, right, out_dtype=None, **kwargs):
        """Only a GPU gives the product in another type than its factors'."""
        if on_gpu(left) != on_gpu(right):
            refuse("mm")
        if out_dtype is not None and on_gpu(left):
            return put_on_gpu(func(left.to(out_dtype), right.to(out_dtype)))
        if out_dtype is not None or (on_gpu(left) and not left.is_floating_point()):
            raise RuntimeError(f"mm not implemented for {left.dtype} there")
        return (put_on_gpu if on_gpu(left) else lambda x: x)(func(left, right, **kwargs))

    def on_type_as(self, func, x, other):
        return self.on_to(Tensor.to, x, other)

    def on_cuda(self, func, x, *_, **__):
        return self.moved(x, True)

    def on_cpu(self, func, x, **_):
        return self.moved(x, False)

    def on_numpy(self, func, x, *args, **kwargs):
        if on_gpu(x) and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu()")
        return func(x, *args, **kwargs)

    on_array = on_apply = on_numpy

    def check_index(self, x, index):
        """Whether the index holds tensors with axes. A CPU tensor takes none from the GPU."""
        picks = [each for each in tensors_in(index) if each.ndim or each.dtype is torch.bool]
        if not on_gpu(x) and any(map(on_gpu, picks)):
            raise RuntimeError(
                "indices should be either on cpu or on the same device as the indexed tensor (cpu)"
            )
        if on_gpu(x) and any(each.dtype is torch.bool or not on_gpu(each) for each in picks):
            self.wait("an index")
        return bool(picks)

    def on_getitem(self, func, x, index):
        self.check_index(x, index)
        return put_on_gpu(func(x, index)) if on_gpu(x) else func(x, index)

    def on_setitem(self, func, x, index, value):
        across = isinstance(value, Tensor) and value.ndim and on_gpu(value) != on_gpu(x)
        if self.check_index(x, index) and across:
            refuse("index_put")
        return func(x, index, value)

    def on_backward(self, func, outputs, *args, **kwargs):
        before = self.in_backward_on_gpu
        self.in_backward_on_gpu = any(map(on_gpu, tensors_in(outputs)))
        try:
            return func(outputs, *args, **kwargs)
        finally:
            self.in_backward_on_gpu = before

    def on_grad(self, func, outputs, inputs, *args, **kwargs):
        """Each gradient is where its input is."""
        grads = self.on_backward(func, outputs, inputs, *args, **kwargs)
        return tuple(
            grad
            if grad is None or on_gpu(grad) == on_gpu(x)
            else (put_on_gpu(grad.clone()) if on_gpu(x) else grad.clone())
            for grad, x in zip(grads, tensors_in(inputs), strict=True)
        )
