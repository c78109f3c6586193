"""Start a command quickly. A short one is mostly imports, whose objects need no garbage collection."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused(owns_process: bool) -> Iterator[None]:
    """Leave what the block makes out of every collection, unless the process is a caller's."""
    if not owns_process:
        yield
        return
    gc.disable()
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        # Resume at the usual rate: the collector counts objects, not bytes, and a cycle can hold big tensors.
        gc.freeze()
        gc.enable()
