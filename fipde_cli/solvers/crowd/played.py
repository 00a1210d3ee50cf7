"""What a round on the cells leaves behind."""

from dataclasses import dataclass, field

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.schemes.markov_chain.forward import Flow


@dataclass(frozen=True)
class Played:
    flow: Flow
    values: Array
    belief: Array = field(default_factory=lambda: np.empty(0))  # that the flow's control responds to, if any
