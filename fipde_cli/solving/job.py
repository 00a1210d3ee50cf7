"""A model with its settings, checked as far as that is possible without solving."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.files import digest
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.spec import MethodSpec
from fipde_cli.iteration.task import Base
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.source import Source
from fipde_cli.resources import memory_limit
from fipde_cli.solvers.catalog import spec_for


@dataclass(frozen=True)
class Job:
    source: Source
    settings: Settings
    base: Base | None = None
    warnings: tuple[str, ...] = ()  # of settings that were given and are not read
    as_given: Settings | None = None  # with those settings still in it

    def __post_init__(self) -> None:
        needed, limit = self.spec.bytes_needed(self.model, self.sized()), memory_limit()
        if needed > limit:
            raise InputError(
                f"These settings need about {needed / 2**30:.3g} GB of memory, and there is {limit / 2**30:.3g} GB. "
                "Lower --particles, --nodes, --time-steps or --width."
            )

    @property
    def model(self) -> Definition:
        return self.source.definition

    @property
    def spec(self) -> MethodSpec:
        return spec_for(self.settings, self.model.features)

    @cached_property
    def configuration(self) -> str:
        """A hash of all that determines the result. A base run counts by its content, not by its path."""
        return self._hash(self.settings)

    @cached_property
    def configuration_as_given(self) -> str:
        """Release 1.1 also counted the settings that are not read, so its folders know the job by this hash."""
        return self._hash(self.as_given or self.settings)

    @cached_property
    def configuration_in_first_release(self) -> str:
        """Release 1.0 had no choice of method, so it knew a job with the default one as a job for fipde."""
        s = self.as_given or self.settings
        return self._hash(
            replace(s, method="fipde", adjoint=s.adjoint or "grid", automatic=False) if s.automatic else s
        )

    def made(self, record: Mapping[str, Any]) -> bool:
        """Tell whether a stored summary is of this job."""
        if "solver" not in record:
            return bool(record["configuration"] == self.configuration_in_first_release)
        return record["configuration"] in (self.configuration, self.configuration_as_given)

    def sized(self, method: str | None = None) -> Settings:
        """Return the settings with the defaults of the job's own method, or of the one that took over."""
        s = self.settings if method in (None, self.settings.method) else Settings(str(method), seed=self.settings.seed)
        return spec_for(s, self.model.features).filled(self.model, replace(s, automatic=False))

    def _hash(self, settings: Settings) -> str:
        recorded = settings.recorded() | ({"base": self.base.digest} if self.base else {})
        return digest(repr([self.model.identity(), sorted(recorded.items())]))
