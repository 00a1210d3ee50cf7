"""Adam in the eigenvectors of each layer's gradients (SOAP, by Vyas and others).

That is a Gauss-Newton method with one Kronecker factor for each side of a layer, at little more than Adam's cost.
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.solvers.shooting import tuning


@dataclass
class _Layer:
    """Running averages for one weight matrix with gradients G."""

    first_moment: Array
    second_moment: Array  # of G in the eigenbases
    left_factor: Array  # of G G^T
    right_factor: Array  # of G^T G
    left_basis: Array
    right_basis: Array

    def update_bases(self) -> None:
        left, right = np.linalg.eigh(self.left_factor)[1], np.linalg.eigh(self.right_factor)[1]
        from_left, to_right = np.square(left.T @ self.left_basis), np.square(self.right_basis.T @ right)
        self.second_moment = from_left @ self.second_moment @ to_right
        self.left_basis, self.right_basis = left, right


class Optimiser:
    """SOAP with clipped gradients, on a copy of the weights. Without `rotate` the bases stay fixed, which is Adam."""

    def __init__(self, weights: list[Array], rotate: bool = True) -> None:
        self.rotate = rotate
        self.weights, self.steps, self._mean_norm = [w.copy() for w in weights], 0, 0.0
        self._layers = [
            _Layer(np.zeros(w.shape), np.zeros(w.shape), *(np.zeros((n, n)) for n in w.shape), *map(np.eye, w.shape))
            for w in weights
        ]

    def step(self, gradients: list[Array], rate: float) -> None:
        gradients = [gradient.astype(float) for gradient in gradients]
        norm = np.sqrt(sum(np.vdot(g, g) for g in gradients))
        clipped = min(norm, tuning.CLIP * self._mean_norm) if self._mean_norm else norm
        self.steps += 1
        self._mean_norm += (clipped - self._mean_norm) / min(self.steps, tuning.NORM_MEMORY)
        rate *= np.sqrt(1 - tuning.MEMORY**self.steps) / (1 - tuning.MOMENTUM**self.steps)
        for weight, layer, gradient in zip(self.weights, self._layers, gradients):
            gradient = gradient * (clipped / norm if norm else 0.0)
            layer.left_factor += (1 - tuning.MEMORY) * (gradient @ gradient.T - layer.left_factor)
            layer.right_factor += (1 - tuning.MEMORY) * (gradient.T @ gradient - layer.right_factor)
            if self.rotate and (self.steps % tuning.REFRESH == 0 or self.steps < tuning.REFRESH):
                layer.update_bases()
            layer.first_moment += (1 - tuning.MOMENTUM) * (gradient - layer.first_moment)
            mean, rotated = (layer.left_basis.T @ v @ layer.right_basis for v in (layer.first_moment, gradient))
            layer.second_moment += (1 - tuning.MEMORY) * (rotated**2 - layer.second_moment)
            change = mean / (np.sqrt(layer.second_moment) + tuning.ADAM_EPSILON * clipped + 1e-300)
            weight -= rate * (layer.left_basis @ change @ layer.right_basis.T)
