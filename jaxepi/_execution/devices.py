"""Choosing the devices of this process that a job runs on."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import jax

from jaxepi._base.errors import InputError, unknown

P = ParamSpec("P")
T = TypeVar("T")
_PLATFORMS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "tpu": "tpu"}


def choose(device: Any = None) -> list[Any]:
    """The devices that `device=` names.

    Args:
        device: "cpu" or "gpu" for all of that kind, "gpu:1" for one, or JAX devices. None is the
            device of `jax.default_device`, if one is set, or else all of JAX's default kind.
    """
    device = jax.config.values["jax_default_device"] if device is None else device
    if device is None:
        return list(jax.local_devices())
    if isinstance(device, str):
        return _named(device)
    listed = list(device) if isinstance(device, list | tuple) else [device]
    if not listed or not all(isinstance(each, jax.Device) for each in listed):
        raise InputError(f"device must be 'cpu', 'gpu' or JAX devices, not {device!r:.80}.")
    own = [each for each in dict.fromkeys(listed) if each.process_index == jax.process_index()]
    if len({each.platform for each in own}) != 1:
        raise InputError("device must list devices of one kind, some of them this process's own.")
    return own


def on_device(device: Any) -> AbstractContextManager[Any]:
    """A block whose work goes to the first device that `device=` names."""
    return nullcontext() if device is None else jax.default_device(choose(device)[0])


def on_this_device(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, for another thread to run on this one's device: JAX sets that for each thread."""
    device = jax.config.values["jax_default_device"]

    def call(*args: P.args, **named: P.kwargs) -> T:
        with jax.default_device(device):
            return function(*args, **named)

    return call


def _named(name: str) -> list[Any]:
    kind, colon, number = name.strip().lower().partition(":")
    if kind not in _PLATFORMS:
        raise unknown("device", name, _PLATFORMS)
    platform = _PLATFORMS[kind]
    try:
        found = list(jax.local_devices(backend=platform))
    except RuntimeError:
        install = (
            " For an NVIDIA card, install the extra in jaxepi's folder, with pip install "
            "'.[cuda]', and check that nvidia-smi lists the card."
        ) * (platform == "gpu")
        raise InputError(
            f"The device {name!r} was asked for, but JAX finds no {platform.upper()} here."
            f"{install} To run on what there is, leave the device out."
        ) from None
    if not colon:
        return found
    if not number.isdecimal() or int(number) >= len(found):
        raise unknown("device", name, [f"{kind}:{i}" for i in range(len(found))])
    return [found[int(number)]]
