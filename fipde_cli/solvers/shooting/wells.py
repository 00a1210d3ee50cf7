"""Places where a cost may have a well that no particle would come across.

A narrow well is some function of a squared distance, such as exp(-|x - c|^2). So the centre of every quadratic within
a nonlinear function of the costs is a place to try, in any number of states.
"""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.layers import Lifter
from fipde_cli.model.compiler.terms import symbol
from fipde_cli.model.language.graph import walk
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.solvers.shooting import tuning


def well_centres(problem: Problem, start: Array) -> list[tuple[Array, Array]]:
    """The centres nearest the start, deepest first, and the states that each fixes. `problem` has no mean field."""
    model, d = problem.model, problem.states
    parents = (
        node
        for node in walk([model.running, model.terminal])
        if node.degree > 2 and node.operation not in ("add", "mul")
    )
    quadratics = {a.digest: a for node in parents for a in node.arguments if a.degree == 2 and "control" not in a.uses}
    points = np.ascontiguousarray(start[:, None] + np.eye(d, d + 1))
    law = problem.running.law(problem.horizon, points, np.zeros((problem.controls, d + 1)))
    found: list[tuple[Array, Array]] = []
    for node in list(quadratics.values())[: tuning.MOST_QUADRATICS]:
        program = problem.compiled.running.places.program(
            partials(Lifter().translate(node), [symbol("x", i) for i in range(d)])
        )
        slopes = program.values(law.scalars, points)
        if np.isfinite(slopes).all():
            hessian = slopes[:, :-1] - slopes[:, -1:]
            centre = start - np.linalg.lstsq(hessian, slopes[:, -1], rcond=1e-8)[0]
            if not any(np.allclose(centre, other) for other in (start, *(place for place, _ in found))):
                found.append((centre, np.abs(hessian).sum(axis=0) > 0))
    if not found:
        return []
    centres = np.ascontiguousarray(np.array([centre for centre, _ in found]).T)
    law = problem.running.law(problem.horizon, centres, np.zeros((problem.controls, len(found))))
    final = problem.terminal.law(problem.horizon, centres)
    depths = problem.terminal.costs(final, final.cloud) + problem.horizon / 2 * np.nan_to_num(
        problem.running.costs(law, law.cloud), posinf=0
    )
    return [found[i] for i in np.argsort(depths)[: tuning.MOST_WELLS]]
