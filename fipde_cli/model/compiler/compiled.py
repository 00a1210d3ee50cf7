"""A model's compiled kernels, from the cache when it has them. SymPy is imported only when it does not."""

import importlib.util
import json
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from fipde_cli.files import digest
from fipde_cli.kernels import cache
from fipde_cli.kernels.jit import Kernel
from fipde_cli.model.language.definition import Definition


class Compiled:
    """The plan from `codegen`, and the kernels that it names."""

    def __init__(self, plan: dict[str, Any]) -> None:
        self.plan = plan
        self._module = _import(plan["source"])
        self._kernels: dict[str, Kernel] = {}

    def kernel(self, name: str, arguments: str) -> Kernel:
        if name not in self._kernels:
            function: Callable[..., Any] = getattr(self._module, name)
            self._kernels[name] = Kernel(function, arguments)
        return self._kernels[name]


_loaded: dict[str, Compiled] = {}


def compile_model(model: Definition) -> Compiled:
    """Parameter values are arguments of the kernels, so models that differ only in them share one entry."""
    structure = [
        [len(model.parameters), len(model.controls), model.running.digest, model.terminal.digest],
        *([state.drift.digest, *((k, e.digest) for k, e in state.noise.items())] for state in model.states),
    ]
    key = digest(repr(structure))
    if key not in _loaded:
        _loaded[key] = Compiled(json.loads(cache.cached_text(f"plan_{key}.json", lambda: _plan(model))))
    return _loaded[key]


def _plan(model: Definition) -> str:
    from fipde_cli.model.compiler.codegen import generate
    from fipde_cli.model.compiler.derive import derive

    return json.dumps(generate(derive(model), len(model.parameters)))


def _import(source: str) -> ModuleType:
    name = f"fipde_model_{digest(source)}"
    if name not in sys.modules:  # Numba looks a cached function's module up by name.
        spec = importlib.util.spec_from_file_location(name, cache.cached_file(f"{name}.py", lambda: source))
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]
