"""Run a function over a list of items: here, in local processes, or on a Dask cluster.

Results come back in the order in which they finish. Dask itself runs again whatever a lost worker held.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Protocol, TypeVar

from deepfid.base.errors import InputError, SamplingError, raise_if_memory
from deepfid.base.limits import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

# A new process takes seconds to import torch, so less work than this is done sooner without one.
WORTH_SPREADING_SECONDS = 12.0
# How long a cluster may be out of reach, or have no workers, before the study gives up.
CONNECT_SECONDS = 10.0
NO_WORKER_SECONDS = 600.0


class Cluster(Protocol):
    """A Dask client, or a cluster such as `LocalCluster`."""

    @property
    def scheduler_info(self) -> Any: ...


Workers = int | str | Cluster


def check_workers(workers: Any) -> Workers:
    """Return `workers` if it is a number of processes, a scheduler's address, or a Dask client or cluster."""
    if hasattr(workers, "scheduler_info") or (isinstance(workers, str) and ":" in workers):
        return workers
    try:
        return whole_number("workers", workers, 1, 1024)
    except InputError as error:
        remedy = "Give a number of processes, a Dask scheduler's address (tcp://host:8786) or a Dask client."
        raise InputError(error.cause, remedy) from None


def spread(function: Callable[[Item], Result], items: Sequence[Item], workers: Workers) -> Iterator[Result]:
    """Yield `function(item)` for every item, in any order."""
    if not items:
        return
    if isinstance(workers, int):
        yield from _locally(function, items, workers)
    else:
        yield from _on_cluster(function, items, workers)


def _locally(function: Callable[[Item], Result], items: Sequence[Item], workers: int) -> Iterator[Result]:
    """Start in this process, and hand over the rest once it is seen to be worth new processes."""
    start = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield function(item)
        left = len(items) - done
        if min(workers, left) > 1 and (time.monotonic() - start) * left / done >= WORTH_SPREADING_SECONDS:
            yield from _in_processes(function, items[done:], min(workers, left))
            return


def _in_processes(function: Callable[[Item], Result], items: Sequence[Item], count: int) -> Iterator[Result]:
    from concurrent.futures.process import BrokenProcessPool

    from joblib import Parallel, delayed
    from joblib.externals.loky.backend.reduction import dumps

    _check_sendable(function, dumps)
    parallel = Parallel(count, backend="loky", batch_size=1, max_nbytes=None, return_as="generator_unordered")
    try:
        yield from parallel(delayed(function)(item) for item in items)
    except BrokenProcessPool as error:
        cause = "A worker process died, or could not load the model."
        remedy = "Use fewer workers if memory ran out. With a cache, running again resumes."
        raise SamplingError(cause, remedy) from error


def _on_cluster(function: Callable[[Item], Result], items: Sequence[Item], cluster: Any) -> Iterator[Result]:
    try:
        import distributed
        from cloudpickle import dumps
    except ImportError:
        raise InputError("Dask is not installed.", "Install it with: pip install 'deepfid[dask]'") from None
    with ExitStack() as stack:
        _check_sendable(function, dumps)
        client = cluster if hasattr(cluster, "map") else stack.enter_context(_connect(cluster))
        try:
            pending = set(client.map(function, items, pure=False, key="deepfid-block"))
        except TypeError as error:
            raise _cannot_send(error) from error
        stack.callback(lambda: client.cancel(list(pending)) if client.status == "running" else None)
        try:
            while pending:
                for future in _next_finished(client, pending):
                    yield future.result()
                    pending.remove(future)
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            cause = f"The Dask cluster could not finish the study ({type(error).__name__}: {error})."
            remedy = "See the workers' logs, and their memory. With a cache, running again resumes."
            raise SamplingError(cause, remedy) from error


def _connect(address: Any) -> Any:
    from distributed import Client

    try:
        return Client(address, set_as_default=False, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError) as error:  # The last is that of a closed cluster.
        remedy = "Check the address, and that `dask scheduler` runs there."
        raise InputError(f"No Dask scheduler answers at {address!r}.", remedy) from error


def _next_finished(client: Any, pending: set) -> list:
    """The futures that are done, once there is one. Dask alone would wait for workers for ever."""
    from distributed import wait

    while True:
        try:
            with client.as_current():
                return list(wait(list(pending), timeout=5, return_when="FIRST_COMPLETED").done)
        except TimeoutError:
            client.wait_for_workers(1, timeout=NO_WORKER_SECONDS)


def _check_sendable(function: Callable[..., Any], dumps: Callable[[Any], Any]) -> None:
    """A failure inside a pool or a client would print a traceback from one of its threads."""
    try:
        dumps(function)
    except Exception as error:  # Each library refuses in a way of its own.
        raise_if_memory(error)
        raise _cannot_send(error) from error


def _cannot_send(error: Exception) -> InputError:
    reason = str(error).partition("\n")[0].rstrip(".")[:200]
    return InputError(
        f"The model cannot be sent to other processes ({type(error).__name__}: {reason}).",
        "The simulator may hold an open file, a lock, a ctypes library or TorchScript. Load that in a module "
        "which the simulator imports when it is called, or use workers=1.",
    )
