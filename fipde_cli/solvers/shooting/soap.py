"""Adam in the eigenvectors of each layer's gradients (SOAP, by Vyas and others).

That is a Gauss-Newton method with one Kronecker factor for each side of a layer, at little more than Adam's cost.
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.solvers.shooting import tuning


@dataclass
class _Layer:
    mean: Array
    square: Array
    left: Array
    right: Array
    rows: Array
    columns: Array


class Optimiser:
    """Without `rotate` it is plain Adam."""

    def __init__(self, weights: list[Array], rotate: bool = True) -> None:
        self.rotate = rotate
        self.weights, self.steps, self.usual = [w.copy() for w in weights], 0, 0.0
        self._layers = [
            _Layer(np.zeros(w.shape), np.zeros(w.shape), *(np.zeros((n, n)) for n in w.shape), *map(np.eye, w.shape))
            for w in weights
        ]

    def step(self, gradients: list[Array], rate: float) -> None:
        gradients = [gradient.astype(float) for gradient in gradients]
        norm = np.sqrt(sum(np.vdot(g, g) for g in gradients))
        kept = min(norm, tuning.CLIP * self.usual) if self.usual else norm
        self.steps, self.usual = self.steps + 1, self.usual + (kept - self.usual) / min(self.steps + 1, 20)
        rate *= np.sqrt(1 - tuning.MEMORY**self.steps) / (1 - tuning.MOMENTUM**self.steps)
        for weight, layer, gradient in zip(self.weights, self._layers, gradients):
            gradient = gradient * (kept / norm if norm else 0.0)
            layer.left += (1 - tuning.MEMORY) * (gradient @ gradient.T - layer.left)
            layer.right += (1 - tuning.MEMORY) * (gradient.T @ gradient - layer.right)
            if self.rotate and (self.steps % tuning.REFRESH == 0 or self.steps < tuning.REFRESH):
                self._turn(layer)
            layer.mean += (1 - tuning.MOMENTUM) * (gradient - layer.mean)
            mean, turned = (layer.rows.T @ v @ layer.columns for v in (layer.mean, gradient))
            layer.square += (1 - tuning.MEMORY) * (turned**2 - layer.square)
            change = mean / (np.sqrt(layer.square) + 1e-7 * kept + 1e-300)
            weight -= rate * (layer.rows @ change @ layer.columns.T)

    @staticmethod
    def _turn(layer: _Layer) -> None:
        rows, columns = np.linalg.eigh(layer.left)[1], np.linalg.eigh(layer.right)[1]
        layer.square = np.square(rows.T @ layer.rows) @ layer.square @ np.square(layer.columns.T @ columns)
        layer.rows, layer.columns = rows, columns
