"""A model with its settings, checked as far as that is possible without solving."""

from dataclasses import dataclass
from functools import cached_property

from fipde_cli.errors import InputError
from fipde_cli.files import digest
from fipde_cli.methods.catalog import sizing_of
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.source import Source
from fipde_cli.tasks.memory import memory_limit
from fipde_cli.tasks.settings import Settings
from fipde_cli.tasks.task import Base


@dataclass(frozen=True)
class Job:
    source: Source
    settings: Settings
    base: Base | None = None

    def __post_init__(self) -> None:
        needed, limit = sizing_of(self.settings).bytes_needed(self.model, self.sized()), memory_limit()
        if needed > limit:
            raise InputError(
                f"These settings need about {needed / 2**30:.3g} GB of memory, and there is {limit / 2**30:.3g} GB. "
                "Lower --particles, --nodes, --time-steps or --width."
            )

    @property
    def model(self) -> Definition:
        return self.source.definition

    @cached_property
    def configuration(self) -> str:
        """A hash of all that determines the result. A base run counts by its content, not by its path."""
        settings = self.settings.recorded() | ({"base": self.base.digest} if self.base else {})
        return digest(repr([self.model.identity(), sorted(settings.items())]))

    def sized(self) -> Settings:
        return sizing_of(self.settings).filled(self.model, self.settings)
