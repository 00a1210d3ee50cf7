"""The folder that holds compiled kernels.

Entries are named by their content and written atomically, so any number of processes may share the folder
without a lock, and deleting it costs only time.
"""

import atexit
import functools
import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from fipde_cli.files import digest, write_text

_PACKAGE = Path(__file__).parent.parent
# Numba's own cache does not tell these apart, though each changes the machine code.
_CODE_SETTINGS = (
    "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DISABLE_INTEL_SVML", "BOUNDSCHECK", "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES", "ENABLE_PROFILING", "DEBUG_NRT", "DEBUG_JIT", "LLVM_REFPRUNE_PASS",
)  # fmt: skip


@functools.cache
def folder() -> Path:
    """The first writable cache folder, under a name that fits only this CPU and this build."""
    for root in _roots():
        with suppress(OSError):
            path = root / _build_key()
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return _private_folder()


def cached_file(name: str, make: Callable[[], str]) -> Path:
    """The file `name` in the cache, written from `make()` unless it is there and whole."""
    path = folder() / name
    with suppress(OSError, UnicodeDecodeError):
        seal, _, body = path.read_text("utf-8").partition("\n")
        if seal == _seal(body):
            return path
    body = make()
    try:
        write_text(path, f"{_seal(body)}\n{body}")
    except OSError:
        path = _private_folder() / name
        write_text(path, f"{_seal(body)}\n{body}")
    return path


def cached_text(name: str, make: Callable[[], str]) -> str:
    return cached_file(name, make).read_text("utf-8").partition("\n")[2]


def seal(paths: Iterable[Path]) -> None:
    """Record that Numba has just written these files, by an empty file that is named after each one's checksum."""
    with suppress(OSError):
        for path in paths:
            _mark(path).touch()


def drop_damaged(paths: Sequence[Path]) -> bool:
    """Delete a kernel's files unless all are as sealed, since Numba would run damaged machine code.

    Return whether what is left may be read.
    """
    with suppress(OSError):
        if all(_mark(path).exists() for path in paths):
            return True
    try:
        for path in paths:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def _mark(path: Path) -> Path:
    return path.with_name(f"{path.name}.{zlib.crc32(path.read_bytes()):08x}")


def _seal(body: str) -> str:
    return f"# {digest(body)}"


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("FIPDE_CACHE_DIR"):
        yield Path(chosen).absolute()
    with suppress(RuntimeError):  # batch jobs may have no home at all
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "fipde"
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"fipde-cache-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so a folder that another user prepared must not be read.
        if shared.lstat().st_uid == os.getuid() and not shared.lstat().st_mode & 0o022:
            yield shared


@functools.cache
def _private_folder() -> Path:
    root = tempfile.mkdtemp(prefix="fipde-cache-")
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    (path := Path(root) / _build_key()).mkdir()
    return path


@functools.cache
def _build_key() -> str:
    import numba

    cpu = platform.processor()  # Numba's own index also tells processors apart, but only one can then use a file.
    with suppress(Exception):
        from fipde_cli.kernels.internals import host_cpu

        cpu = host_cpu()
    # Numba does not notice a changed callee in another file, so every source that shapes a kernel is in the key.
    sources = sorted((_PACKAGE / "kernels").glob("*.py"))
    parts = [sys.version, platform.machine(), numba.__version__, cpu]
    parts += [repr(getattr(numba.config, name, None)) for name in _CODE_SETTINGS]
    return digest("\n".join(parts + [path.read_text("utf-8") for path in sources]))
