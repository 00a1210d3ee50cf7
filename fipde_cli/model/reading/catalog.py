"""Finding a model: a bundled experiment by name, or a file by path."""

import os
from pathlib import Path

from fipde_cli.errors import InputError, quoted, suggest


def bundled() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    # A wheel carries the folder inside the package; a checkout keeps it at the top.
    folder = package / "experiments" if (package / "experiments").is_dir() else package.parent / "experiments"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(model: str | os.PathLike[str]) -> Path:
    experiments = bundled()
    if isinstance(model, str) and model in experiments:
        return experiments[model]
    path = Path(model)
    if os.path.isdir(path):
        hint = f" Did you mean {path / 'model.yaml'}?" if (path / "model.yaml").exists() else ""
        raise InputError(f"{path} is a folder, not a model file.{hint}")
    if os.path.exists(path):
        return path
    nearby = [str(file) for file in path.parent.glob("*.y*ml")] if os.path.isdir(path.parent) else []
    raise InputError(
        f"There is no experiment or model file {quoted(str(model))}. {suggest(str(model), [*experiments, *nearby])}"
    )
