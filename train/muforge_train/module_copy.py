"""A copy of a user's PyTorch module that can be run and traced while the original is left alone."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from muforge_train.errors import DataError


def working_copy(module: nn.Module) -> nn.Module:
    """Return a float32 copy in evaluation mode on the CPU, whose `forward` takes one window."""
    with _DetachedCopies():
        try:
            copied = copy.deepcopy(module)
        except Exception:  # A user's attribute may raise anything.
            copied = _copy_sharing_resources(module)
    copied = _unwrapped(copied).cpu().float().eval()
    return _WithDefaults(copied) if _has_options(copied) else copied


class _DetachedCopies(TorchFunctionMode):
    """PyTorch refuses to copy a tensor that was computed, such as a pruned or normalised weight."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _copy_sharing_resources(module: nn.Module) -> nn.Module:
    """Copy all but the attributes that cannot be, such as open files and locks."""
    shared: dict[int, Any] = {}
    parts = {id(part): part for part in module.modules()}
    for part in parts.values():
        for value in vars(part).values():
            try:
                copy.deepcopy(value, dict(parts))
            except Exception:
                shared[id(value)] = value
    try:
        return copy.deepcopy(module, shared)
    except Exception as error:
        raise DataError(
            f"The module cannot be copied, and muforge never runs the original: {error}. "
            "Export it with torch.onnx.export, and give the .onnx file."
        ) from error


def _unwrapped(module: nn.Module) -> nn.Module:
    """Take off, at any depth, the wrappers that only say where and how a module runs."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(module.module)
    children = dict(module.named_children())
    if "_orig_mod" in children:  # torch.compile
        return _unwrapped(children["_orig_mod"])
    for name, child in children.items():
        if (inner := _unwrapped(child)) is not child:
            setattr(module, name, inner)
    return module


def _has_options(module: nn.Module) -> bool:
    try:
        return len(inspect.signature(module.forward).parameters) > 1
    except ValueError:  # TorchScript
        return False


class _WithDefaults(nn.Module):
    """The tracer would pass the defaults of further arguments as tensors, and `is True` fail."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.eval()

    def forward(self, x: Tensor) -> Any:
        return self.module(x)
