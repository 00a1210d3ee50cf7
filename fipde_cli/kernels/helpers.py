"""Processes that compile into a cold cache while the solver works, since Numba compiles on one core.

They only save time. A kernel that no helper has begun is compiled by whoever needs it, and so is one that a helper
failed to leave in the cache.
"""

import atexit
import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue

from fipde_cli.kernels import cache, threads
from fipde_cli.kernels.jit import Kernel, orders
from fipde_cli.resources import memory_limit

_MOST_HELPERS = 3  # One kernel is a quarter of all the work, so more would gain nothing.
_BYTES = 2**30  # of the limit, for each process. A helper takes a third of that.


def compile_ahead(kernels: Iterable[Kernel]) -> None:
    """In this order, on the threads that the solver leaves idle."""
    count = int(min(threads.allowed(), memory_limit() / _BYTES, 1 + _MOST_HELPERS)) - 1
    waiting: SimpleQueue[Kernel] = SimpleQueue()
    for kernel in kernels if count > 0 and _is_python(sys.executable) else ():
        if kernel not in orders and not kernel.cache_files():
            orders[kernel] = Future()
            waiting.put(kernel)
    for _ in range(min(count, waiting.qsize())):
        threading.Thread(target=_feed, args=(waiting,), daemon=True).start()


def _is_python(executable: str | None) -> bool:
    """In a frozen or an embedding program, `sys.executable` is that program, which must not be started again."""
    return not hasattr(sys, "frozen") and os.path.basename(executable or "").lower().startswith("python")


def _feed(waiting: SimpleQueue[Kernel]) -> None:
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    env, pipe = os.environ | {"FIPDE_CACHE_DIR": str(cache.folder().parent), "PYTHONPATH": paths}, subprocess.PIPE
    with suppress(OSError, TypeError, Empty):
        command = [sys.executable, "-P", "-m", __name__]
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env) as helper:
            assert helper.stdin and helper.stdout
            atexit.register(helper.kill)
            while helper.poll() is None:
                order = orders[kernel := waiting.get_nowait()]
                if order.set_running_or_notify_cancel():
                    try:
                        helper.stdin.write(f"{kernel.function.__module__} {kernel.function.__name__}\n".encode())
                        helper.stdin.flush()
                        helper.stdout.readline()
                    finally:
                        order.set_result(None)


def _listen(requests: "SimpleQueue[str]") -> None:
    """A helper's input closes when its parent ends, however that happens. It then stops at once."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)  # Taking LLVM apart would only take time.


if __name__ == "__main__":
    import gc

    gc.disable()  # The compiler leaves little garbage, and many objects to look through.
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # Numba would import it to see if it is there.
    requests: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        module, name = requests.get().split()
        _ = getattr(importlib.import_module(module), name).compiled
        print(flush=True)
