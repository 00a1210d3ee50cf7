"""`dubins.yaml` by hj-reachability 0.7, on 31 nodes an axis. Prints the value, and the seconds with JAX's compiling.

The box is cut close around the optimal paths, which a user would have to know beforehand.
"""

import json
import time

import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np


class Car(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self):
        turning, nothing = hj.sets.Box(jnp.array([-1.0]), jnp.array([1.0])), hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
        super().__init__("min", "max", turning, nothing)

    def open_loop_dynamics(self, state, time):
        return jnp.array([jnp.cos(state[2]), jnp.sin(state[2]), 0.0])

    def control_jacobian(self, state, time):
        return jnp.array([[0.0], [0.0], [1.0]])

    def disturbance_jacobian(self, state, time):
        return jnp.zeros((3, 1))


started = time.perf_counter()
box = hj.sets.Box(np.array([-1.0, -1.2, -1.0]), np.array([2.8, 2.6, 2.2]))
grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (31, 31, 31))
final = (grid.states[..., 0] - 2) ** 2 + (grid.states[..., 1] - 3) ** 2
values = hj.step(hj.SolverSettings.with_accuracy("very_high"), Car(), grid, 0.0, final, -2.0, progress_bar=False)
values.block_until_ready()
seconds = time.perf_counter() - started
line = (np.arange(20) + 0.5) / 20 - 0.5
starts = np.array(np.meshgrid(line, line, line)).reshape(3, -1).T
value = jax.vmap(lambda start: grid.interpolate(values, start))(starts).mean()
print(json.dumps({"value": float(value), "seconds": seconds}))
