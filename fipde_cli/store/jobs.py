"""From a model and options to a job, with the stored run that it starts from, if any."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.iteration.settings import NAMED_BASES
from fipde_cli.iteration.task import Base
from fipde_cli.model.language.definition import Rows
from fipde_cli.model.language.source import Source
from fipde_cli.solving.job import Job
from fipde_cli.solving.options import resolve


def make_job(source: Source, options: Mapping[str, Any]) -> Job:
    resolved = resolve(source, options)
    settings, job = resolved.settings, Job(source, resolved.settings, None, resolved.warnings, resolved.as_given)
    if settings.base is None or settings.base in NAMED_BASES:
        return job
    from fipde_cli.store.rivals import fitting  # These import Numba.
    from fipde_cli.store.run import Run

    if not Path(settings.base).is_dir():
        raise InputError(f"--base takes riccati, hjb, none or a run folder, and there is no folder {settings.base}.")
    run = Run.read(Path(settings.base))
    control = fitting(run, source, settings.base, "base run")
    return replace(job, base=Base(control, run.adjoint, run.summary["policy_digest"]))


def starting_from(source: Source, initial: str | os.PathLike[str] | None) -> Source:
    """Return the model with its start from a CSV file, or from the stationary or final law of a run folder."""
    if initial is None or not Path(initial).is_dir():
        return source.with_initial(initial)
    from fipde_cli.kernels.threads import using
    from fipde_cli.store.run import Run

    run, names = Run.read(Path(initial)), list(source.definition.state_names)
    if run.summary["states"] != names or run.source.definition.labels != source.definition.labels:
        theirs = ", ".join(run.summary["states"][:12])
        raise InputError(f"The run {initial} cannot give the initial law: its states ({theirs}) are not this model's.")
    with using(None):
        x, weights = run.final_law()
    return source.with_initial(initial, Rows(tuple(range(len(names))), x, weights))
