"""A simulated accelerator, "sim", that computes on the CPU and raises an error where a GPU would.

    with simulated(tf32=True, deterministic=True, float64=False) as device:
        fit = tc.fit_effects(data, outcome="y", treatment="t", device=device)

The device rejects host tensors and host generators mixed with its own, `.numpy()`, integer matrix products, and a
backward pass through a recurrent layer in eval mode. It has strided tensors only. Its long float32 products lose digits
as a running sum does, and its `index_add_` does not repeat bit for bit outside deterministic mode. Without float64 it
stands for Apple's MPS, and also rejects what MPS gets wrong or lacks. `counting` adds up waits (synchronizations),
transfers and memory. A real GPU's kernels are not tested.
"""

import contextlib
import functools
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from torchcal.runtime import sums

NAME = "sim"
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm"}
PRODUCTS = MATRIX_PRODUCTS | {"mv", "addmv", "dot", "vdot"}
INDEXING = {"index", "index_put", "_index_put_impl"}
# The size of these operations' results depends on the values, so the host must wait for the device to allocate them.
SIZED_BY_VALUES = {"nonzero", "bincount", "masked_select", "repeat_interleave", "_unique2", "unique_dim"}
TF32_DROPPED_BITS = 13
# A GPU's kernel sums this many terms of a float32 product at once, and adds each such sum to one running total.
PRODUCT_TILE = 32
# Products of up to this many terms, or with more results than this, are left to the CPU's kernel, to save time.
MAX_EXACT_TERMS, MAX_DRIFTING_RESULTS = 2_048, 4_096
MAX_MPS_PADDED_SIZE = 65_535
RECURRENT_LAYERS = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}


class Usage:
    """Counts of a computation's use of the device.

    Attributes:
        waits: The number of operations that the host must wait for: downloads, and results whose size depends on
            values.
        uploads: The size of each upload, in bytes.
        downloads: The size of each tensor that is downloaded, in bytes.
        peak: The most bytes that the device's tensors held at once.
    """

    def __init__(self):
        self.waits, self.uploads, self.downloads, self.peak, self._held = 0, [], [], 0, {}

    @property
    def interruptions(self):
        """The waits and the uploads together. The host also waits for an upload from ordinary memory."""
        return self.waits + len(self.uploads)

    @property
    def bytes_moved(self):
        return sum(self.uploads) + sum(self.downloads)

    def note(self, name, args, inputs, result):
        outputs = tensors_in(result)
        if inputs:
            has_mask = name in INDEXING and any(index.dtype == torch.bool for index in tensors_in(args[1]))
            downloads = not outputs or not all(isinstance(output, DeviceTensor) for output in outputs)
            self.waits += downloads or has_mask or name in SIZED_BY_VALUES
            self.downloads += [output.nbytes for output in outputs if not isinstance(output, DeviceTensor)]
        if name in ("_to_copy", "copy") and isinstance(result, DeviceTensor):
            self.uploads += [tensor.nbytes for tensor in tensors_in(args) if not isinstance(tensor, DeviceTensor)]
        for storage in (o.values_on_host.untyped_storage() for o in outputs if isinstance(o, DeviceTensor)):
            if id(storage) not in self._held:
                self._held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._held.pop, id(storage))
        self.peak = max(self.peak, sum(self._held.values()))


class State:
    has_float64 = True
    usage = None
    generator = torch.Generator()
    device_generators = ()
    n_index_adds = 0


class DeviceTensor(torch.Tensor):
    """A tensor that reports being on the device, and keeps its values in `values_on_host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64 and not State.has_float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, values.shape, **layout, dtype=values.dtype, device=f"{NAME}:0")
        tensor.values_on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    # With these two methods, Module.to swaps a parameter's contents instead of assigning to its .data.
    def __tensor_flatten__(self):
        return ["values_on_host"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return DeviceTensor(parts["values_on_host"])

    def __deepcopy__(self, memo):
        duplicate = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        vars(duplicate).update({key: value for key, value in vars(self).items() if key != "values_on_host"})
        return duplicate

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"{self.values_on_host} on {self.device}"


def tree_map(change, tree):
    """Apply `change` to each tensor in an operation's arguments or results.

    torch's own tree_map would take most of a test's time.
    """
    if type(tree) in (list, tuple):
        return type(tree)([tree_map(change, item) for item in tree])
    if type(tree) is dict:
        return {key: tree_map(change, item) for key, item in tree.items()}
    return change(tree) if isinstance(tree, torch.Tensor) else tree


def tensors_in(tree):
    found = []
    tree_map(found.append, tree)
    return found


def check_placement(func, name, args, tensors):
    """CUDA takes host tensors as the source of a copy, as indices, and as scalars of an elementwise operation."""
    host_tensors = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    if not host_tensors or len(host_tensors) == len(tensors) or name in ("copy", "_to_copy"):
        return
    if name in INDEXING and isinstance(args[0], DeviceTensor):
        host_tensors = [
            tensor for tensor in host_tensors if tensor.ndim and all(tensor is not index for index in args[1])
        ]
    elif torch.Tag.pointwise in func.tags or name in ("fill", "masked_fill", "index_fill"):
        host_tensors = [
            tensor for tensor in host_tensors if tensor.ndim or (func._schema.is_mutable and tensor is args[0])
        ]
    if host_tensors:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {func} found {NAME}:0 and cpu.")


def is_nondeterministic(func, name, args, kwargs):
    """Whether torch.use_deterministic_algorithms documents the operation as raising on CUDA. Layers are omitted."""
    if name == "bincount":
        return len(tensors_in((args, kwargs))) > 1
    if name == "cumsum":
        return (kwargs.get("dtype") or args[0].dtype).is_floating_point
    if name in ("median", "nanmedian"):
        return func._overloadname != "default"
    if name == "scatter_reduce":
        return args[4] == "prod"
    return name in ("histc", "put", "nll_loss_forward", "nll_loss2d_forward")


def check_support(func, name, args, kwargs):
    if name in PRODUCTS and not args[1].is_floating_point():
        raise RuntimeError(f"{func} is not implemented for {args[1].dtype} on this device.")
    if "sparse" in name:
        raise NotImplementedError(f"The simulated device has no sparse layouts, which {func} needs.")
    if torch.are_deterministic_algorithms_enabled() and is_nondeterministic(func, name, args, kwargs):
        raise RuntimeError(f"{func} does not have a deterministic implementation on this device.")
    generator = kwargs.get("generator")
    if generator is not None and all(generator._cdata != own._cdata for own in State.device_generators):
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    if not State.has_float64 and name == "constant_pad_nd" and max(args[0].shape, default=0) > MAX_MPS_PADDED_SIZE:
        raise RuntimeError("MPS may pad a tensor of this size wrongly.")
    if not State.has_float64 and name == "scatter_reduce" and args[0].dtype == torch.int64:
        raise RuntimeError("MPS has no scatter_reduce for int64.")


def drifts(name, args):
    """Whether an operation is a long float32 product whose rounding is simulated."""
    if name not in ("mm", "bmm", "mv", "dot") or args[0].dtype != torch.float32 or not args[0].numel():
        return False
    n_terms = args[0].shape[-1]
    n_results = args[0].numel() // n_terms * (args[1].shape[-1] if args[1].ndim > 1 else 1)
    return n_terms > MAX_EXACT_TERMS and 0 < n_results <= MAX_DRIFTING_RESULTS


def running_product(left, right):
    """Return `left @ right`, with the sums of consecutive tiles of terms added one at a time in float32."""
    shape = (left[..., :1] @ (right[..., :1, :] if right.ndim > 1 else right[:1])).shape
    left, right = torch.atleast_2d(left), right if right.ndim > 1 else right[:, None]
    n_tiles = left.shape[-1] // PRODUCT_TILE
    end = n_tiles * PRODUCT_TILE
    total = (left[..., end:] @ right[..., end:, :])[None]
    left_tiles = left[..., :end].unflatten(-1, (n_tiles, -1)).movedim(-2, 0)
    right_tiles = right[..., :end, :].unflatten(-2, (n_tiles, -1)).movedim(-3, 0)
    for tiles in zip(left_tiles.split(1024), right_tiles.split(1024), strict=True):
        sums = torch.matmul(*tiles)
        total.index_add_(0, torch.zeros(len(sums), dtype=torch.int64, device="cpu"), sums)
    return total.view(shape)


def in_changing_order(target, dim, index, source):
    """Reverse the terms of every other float `index_add_`, since a GPU's atomic additions have no fixed order."""
    State.n_index_adds += 1
    if State.n_index_adds % 2 or not source.is_floating_point() or torch.are_deterministic_algorithms_enabled():
        return target, dim, index, source
    return target, dim, index.flip(0), source.flip(dim)


def as_tf32(x):
    """Round float32 to the 10 bits of mantissa that tensor cores read."""
    if x.dtype != torch.float32:
        return x
    bits = x.contiguous().view(torch.int32) + (1 << (TF32_DROPPED_BITS - 1))
    return (bits >> TF32_DROPPED_BITS << TF32_DROPPED_BITS).view(torch.float32)


@functools.cache
def is_composite(func):
    return func.has_kernel_for_dispatch_key(COMPOSITE)


def dispatch(func, args, kwargs):
    tensors = tensors_in((args, kwargs))
    inputs = {id(tensor.values_on_host): tensor for tensor in tensors if isinstance(tensor, DeviceTensor)}
    result_on_device = torch.device(kwargs["device"]).type == NAME if kwargs.get("device") else bool(inputs)
    if not inputs and not result_on_device:
        return func(*args, **kwargs)
    if is_composite(func):  # Inference mode does not decompose composite operations, so check their parts here.
        with Operations():
            return func._op_dk(COMPOSITE, *args, **kwargs)
    name = func.overloadpacket.__name__.removesuffix("_")
    check_placement(func, name, args, tensors)
    check_support(func, name, args, kwargs)

    host_args, options = tree_map(lambda leaf: getattr(leaf, "values_on_host", leaf), (args, kwargs))
    if options.get("device"):
        options["device"] = torch.device("cpu")
    if name in MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        host_args = (*host_args[:-2], *map(as_tf32, host_args[-2:]))
    if name == "index_add":
        host_args = in_changing_order(*host_args)

    def to_device_tensor(output):
        return inputs[id(output)] if id(output) in inputs and not func.is_view else DeviceTensor(output)

    # A view is an inference tensor only if its base is.
    with torch.inference_mode(args[0].is_inference()) if func.is_view else contextlib.nullcontext():
        result = running_product(*host_args) if drifts(name, host_args) else func(*host_args, **options)
        if torch.Tag.inplace_view in func.tags:
            return resized(args[0])
        if name == "copy":
            result = args[0]
        elif result_on_device:
            result = tree_map(to_device_tensor, result)
    if State.usage:
        State.usage.note(name, args, inputs, result)
    return result


def resized(tensor):
    """After an operation such as `unsqueeze_`, give a tensor the shape that its values have."""
    with torch.no_grad(), torch.utils._mode_utils.no_dispatch():
        tensor.data = DeviceTensor(tensor.values_on_host)
    return tensor


class Operations(TorchDispatchMode):
    """Intercepts the operations that create a tensor on the device without an input that is on the device."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing here is compiled, and the guard would slow every operation.

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Subscripts(TorchFunctionMode):
    """Converts numbers and arrays to tensors before indexing, which would do so in C++ and bypass the dispatcher.

    The mode also sees each recurrent layer's call, which the dispatcher sees only in parts.
    """

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], DeviceTensor):
            tensor, index, *value = args
            index = tuple(map(self.on_host, index)) if isinstance(index, tuple) else self.on_host(index)
            value = [v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=tensor.dtype) for v in value]
            args = (tensor, index, *value)
        result = func(*args, **kwargs or {})
        if func in RECURRENT_LAYERS and isinstance(args[0], DeviceTensor) and result[0].requires_grad:
            is_training = args[6] if isinstance(args[3], bool) else args[7]  # A packed sequence has one more argument.
            if not is_training:
                # A GPU raises in the backward pass. There, an error on this device would abort the process.
                raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return result

    @staticmethod
    def on_host(index):
        return torch.tensor(index) if isinstance(index, np.ndarray) else index


def register():
    """Register the device, or return the reason why it cannot be registered.

    torch can't undo the registration, but tensors on the CPU are not affected.
    """
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        return "this torch can't register a device from Python"
    if torch.accelerator.is_available():
        return "a simulated device would displace the real one for the rest of the run"

    class Backend(backend_registration._DummyBackendModule):
        def get_rng_state(self, device=None):
            return State.generator.get_state()

        def set_rng_state(self, state, device=None):
            State.generator.set_state(state)

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    return None


# Autograd counts the devices once, in its first backward pass. So register while the tests are collected.
SKIP_REASON = register()


class HostGenerator(torch.Generator):
    """A backend written in Python has no generators of its own, so those that were asked for it are recorded."""

    def __new__(cls, device="cpu"):
        generator = torch._C.Generator()
        if torch.device(device).type == NAME:
            State.device_generators += (generator,)
        return generator


@contextlib.contextmanager
def simulated(*, tf32=False, deterministic=False, float64=True):
    """Yield the device. `tf32` and `deterministic` set torch's own switches, which the device obeys as CUDA does."""
    if SKIP_REASON:
        pytest.skip(SKIP_REASON)
    with contextlib.ExitStack() as stack:
        stack.callback(torch.use_deterministic_algorithms, torch.are_deterministic_algorithms_enabled())
        torch.use_deterministic_algorithms(deterministic)
        if tf32:
            stack.callback(setattr, torch.backends.cuda.matmul, "fp32_precision", "none")
            stack.callback(setattr, torch.backends.cuda.matmul, "allow_tf32", False)
            torch.backends.cuda.matmul.allow_tf32 = True
        # torch.tensor(..., device=) then builds on the host, and moves the result where the dispatcher sees it.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        stack.enter_context(mock.patch.object(State, "has_float64", float64))
        stack.enter_context(mock.patch.object(sums, "DEVICES_WITHOUT_FLOAT64", set() if float64 else {NAME}))
        stack.enter_context(mock.patch.object(torch, "Generator", HostGenerator))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        stack.enter_context(Subscripts())
        stack.enter_context(Operations())
        yield torch.device(NAME, 0)


@contextlib.contextmanager
def counting():
    """Yield the `Usage` of the device inside the block."""
    with mock.patch.object(State, "usage", Usage()):
        yield State.usage
