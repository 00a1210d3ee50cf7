"""The large kernels that a job will probably need, which helpers can compile into a cold cache meanwhile."""

from fipde_cli.kernels import (
    chain_step,
    characteristics,
    euler,
    heun,
    markov_chain,
    minimisation,
    newton,
    piecewise,
    stencil,
    stretched,
    tracker,
)
from fipde_cli.kernels.jit import Kernel
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.solving.job import Job

_MINIMISATION = [minimisation.minimise, newton.step, minimisation.learn]


def likely_kernels(job: Job) -> list[Kernel]:
    """Return the largest first, and then from the last to be needed, since the run itself starts from the other end."""
    model, settings = job.model, job.settings
    if model.extended:
        return [piecewise.trust_region_step] if settings.method == "hjb" else []
    if model.needs_cells:
        return [*_MINIMISATION, stretched.linear, markov_chain.slopes, chain_step.step]
    kernels: list[Kernel] = []
    if len(model.states) <= GRID_STATES and (not model.linear_quadratic or settings.method == "hjb"):
        kernels += [*_MINIMISATION, stretched.spline_of, characteristics.q_value]
        kernels += [characteristics.diffuse] if model.brownians else []
        kernels += [euler.follow] if model.brownians and not model.mean_field else []
        kernels += [stretched.linear, stretched.cubic]
    if len(model.states) > GRID_STATES and not model.linear_quadratic and not job.spec.rival:
        kernels += [] if model.mean_field else [heun.backward, heun.forward, heun.follow]
        kernels += [tracker.backward, tracker.forward, tracker.at_points]
    if settings.variant == "grid" and not settings.paper:
        kernels.append(stencil.solve_lines)
    return kernels
