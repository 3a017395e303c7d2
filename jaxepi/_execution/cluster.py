"""Processes joined by `jax.distributed`. Each works alone, and reports to process 0.

Reports go through the coordinator's key-value store. Unlike a collective, it needs no compilation
for each size of message, and waits as long as a slow process takes.
"""

import io
import itertools
import os
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import IO, Any

import jax
import numpy as np

from jaxepi._base.errors import InputError, SimulationError

Arrays = dict[str, np.ndarray]

_TIMEOUT = 30 * 86_400_000  # In milliseconds. JAX's heartbeat, not this, detects a lost process.
_PIECE = 2**26  # Bytes in one message.
_SETTINGS = ("JAXEPI_COORDINATOR", "JAXEPI_PROCESSES", "JAXEPI_PROCESS")
_LAUNCHERS = {"SLURM_STEP_NODELIST": "slurm", "OMPI_MCA_orte_hnp_uri": "ompi"}
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_STORE = ("key_value_set_bytes", "blocking_key_value_get_bytes", "key_value_delete")
_PRIVATE = ("process_id", "num_processes", *(f"client.{name}" for name in _STORE))
_exchanges = itertools.count()


def start() -> None:
    """Join the processes that srun or mpirun launched, or that the environment describes."""
    if jax.distributed.is_initialized():
        return
    address, count, own = (os.environ.get(name, "") for name in _SETTINGS)
    launcher = next((kind for name, kind in _LAUNCHERS.items() if name in os.environ), None)
    host, _, port = address.rpartition(":")
    if launcher and not (address or count or own):
        settings: dict[str, Any] = {"cluster_detection_method": launcher}
    elif host and all(n.isdecimal() for n in (port, count, own)) and int(own) < int(count):
        settings = {
            "coordinator_address": address,
            "num_processes": int(count),
            "process_id": int(own),
            "cluster_detection_method": "deactivate",
            "coordinator_bind_address": address if host in _LOOPBACK else None,
        }
    else:
        raise InputError(
            "To share work among processes, launch them with srun or mpirun. Or set "
            "JAXEPI_COORDINATOR (host:port of process 0), JAXEPI_PROCESSES (how many there are) "
            "and JAXEPI_PROCESS (this one's number, from 0)."
        )
    # Collectives are not used and would open more ports; the other service would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(**settings)


def rank() -> int:
    """This process's number, from 0."""
    return _state().process_id if jax.distributed.is_initialized() else 0


def size() -> int:
    """How many processes there are."""
    return _state().num_processes if jax.distributed.is_initialized() else 1


def gather_and_broadcast(
    report: Callable[[], Arrays], decide: Callable[[list[Arrays]], Arrays]
) -> Arrays:
    """Every process reports; process 0 decides from the reports, in order; all get the decision.

    All processes must call it, in the same order. An error in any is raised in all.
    """
    if size() == 1:
        return decide([report()])
    topic, others = f"jaxepi/{next(_exchanges)}", range(1, size())
    own, error = _attempt(report)
    if rank() > 0:
        _send(f"{topic}/from/{rank()}", own)
        decision = _receive(f"{topic}/to/{rank()}")
    else:
        reports = [own, *(_receive(f"{topic}/from/{other}") for other in others)]
        decision = next((each for each in reports if "!error" in each), {})
        if not decision:
            decision, error = _attempt(lambda: decide(reports))
        for other in others:
            _send(f"{topic}/to/{other}", decision)
    if error is not None:
        raise error
    if "!error" in decision:
        raise (InputError if decision["!input"] else SimulationError)(str(decision["!error"]))
    return decision


def broadcast(decide: Callable[[], Arrays]) -> Arrays:
    """What `decide` returns on process 0, the only one to call it."""
    return gather_and_broadcast(dict, lambda _: decide())


def pack(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Write arrays in NumPy's zip format, which checks its contents and runs no code."""
    np.savez(file, allow_pickle=False, **arrays)


def unpack(file: IO[bytes]) -> Arrays:
    """Undo `pack`."""
    with np.load(file, allow_pickle=False) as stored:
        return dict(stored)


def under(prefix: object, arrays: Mapping[str, Any]) -> Arrays:
    """Arrays renamed, so that several sets fit in one."""
    return {f"{prefix}/{name}": value for name, value in arrays.items()}


def sections(arrays: Mapping[str, Any]) -> dict[str, Arrays]:
    """Undo `under`, for every prefix."""
    found: dict[str, Arrays] = {}
    for name, value in arrays.items():
        prefix, slash, rest = name.partition("/")
        if slash:
            found.setdefault(prefix, {})[rest] = value
    return found


def _attempt(function: Callable[[], Arrays]) -> tuple[Arrays, Exception | None]:
    try:
        return function(), None
    except Exception as error:
        known = isinstance(error, InputError | SimulationError)
        text = str(error) if known else f"Process {rank()} failed with {error!r}."
        return {"!error": np.array(text), "!input": np.array(isinstance(error, InputError))}, error


def _state() -> Any:
    """The process's number and the coordinator's store, for which JAX has no public name."""
    try:
        from jax._src.distributed import global_state

        attrgetter(*_PRIVATE)(global_state)
    except (ImportError, AttributeError) as error:
        raise SimulationError(
            f"jaxepi cannot share work among processes with JAX {jax.__version__}, which has "
            f"changed its coordinator ({error}). Upgrade jaxepi, or install an earlier JAX."
        ) from error
    return global_state


def _send(key: str, arrays: Arrays) -> None:
    pack(content := io.BytesIO(), arrays)
    content.seek(0)
    for number in itertools.count():
        piece = content.read(_PIECE)
        _state().client.key_value_set_bytes(f"{key}/{number}", piece + b".")
        if len(piece) < _PIECE:
            return


def _receive(key: str) -> Arrays:
    content = io.BytesIO()
    for number in itertools.count():
        piece = _state().client.blocking_key_value_get_bytes(f"{key}/{number}", _TIMEOUT)[:-1]
        _state().client.key_value_delete(f"{key}/{number}")
        if content.write(piece) < _PIECE:
            break
    content.seek(0)
    return unpack(content)
