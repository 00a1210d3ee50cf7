"""The arguments of the compiled time loops, and the Euler scheme's own."""

from typing import NamedTuple

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import barriers, dynamics, euler, machine, proximal, stretched, threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.in_time import brackets
from fipde_cli.policies.stretched import StretchedField

# So many agents go through the steps together. They share the nodes that they read, and a few groups fill the cores.
_AGENTS = 512
_STEPS = 256  # between looks for a signal
_NANOSECONDS = 50  # for each agent, state and step


class Followed(NamedTuple):
    x: Array  # at the horizon
    costs: Array  # the mean running cost of each step
    own: Array  # each agent's running cost
    variate: Array


def model_kernels(problem: Problem) -> tuple[int, int, int]:
    """Return the addresses of those that any loop calls. One that this model has no use for is not compiled."""
    return (
        machine.evaluate.address,
        barriers.hold.address if problem.barriers.holding.size else 0,
        proximal.of_group.address if problem.nonsmooth.tables[1].size else 0,
    )


def stage_of(problem: Problem) -> dynamics.Program:
    return problem.compiled.stage.code, problem.compiled.stage.numbers, problem.running.scalars


def periods_of(problem: Problem) -> Array:
    return np.array([(i, low, high - low) for i, low, high in problem.periods], float).reshape(-1, 3)


def nonsmooth_of(problem: Problem) -> dynamics.Nonsmooth:
    return *problem.nonsmooth.tables, float(problem.nonsmooth.discount), problem.nonsmooth.present


def follow(
    problem: Problem,
    control: StretchedField,
    value: StretchedField,
    sample: Sample,
    phases: list[float],
    deviations: float,
) -> Followed:
    """Simulate agents without a mean field. `phases` are the shares of a step at which the control is read."""
    starts, lengths = np.array(sample.clock(problem.horizon)).T.copy()
    times = starts[:, None] + np.outer(lengths, phases)
    (places, shares), after = brackets(control.times, times), brackets(value.times, starts + lengths)
    clock = times, shares, np.column_stack([places, after[0] + (after[1] > 0)]), lengths
    kernels, program = (*model_kernels(problem), stretched.linear.address), stage_of(problem)
    given = kernels, program, problem.barriers.holding, periods_of(problem), nonsmooth_of(problem)
    fields = [(packed(field.axes), field.periods, packed(field.values)) for field in (control, value)]

    def group(index: int) -> tuple[Array, Array, Array]:
        agents = slice(index * _AGENTS, (index + 1) * _AGENTS)
        x = problem.wrap(np.array(sample.start[:, agents], order="C"))
        rates, totals = np.zeros(len(lengths)), np.zeros((2, x.shape[1]))
        work = np.zeros((7, max(2 * problem.states + 1, problem.controls), x.shape[1]))
        space = *machine.workspace(program[0]), np.zeros((2, max(len(program[2]), problem.controls)))
        for first in range(0, len(lengths), _STEPS):
            interrupts.check()
            some = slice(first, first + _STEPS)
            steps = tuple(rows[some] for rows in clock), deviations, packed(sample.increments[some, :, agents])
            euler.follow(*given, *fields, *steps, x, rates[some], totals, work, space)
        return x, rates, totals

    count, each = sample.start.shape[1], _NANOSECONDS * _AGENTS * problem.states * len(lengths)
    pieces = threads.split(lambda lo, hi: list(map(group, range(lo, hi))), -(-count // _AGENTS), each)
    x, rates, totals = zip(*(found for piece in pieces for found in piece))
    return Followed(np.hstack(x), lengths * np.sum(rates, axis=0) / count, *np.hstack(totals))
