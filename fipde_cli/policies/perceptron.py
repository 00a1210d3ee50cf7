"""Multilayer perceptrons, with the derivatives that a PDE residual and a policy gradient need."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array, Precision
from fipde_cli.kernels import threads
from fipde_cli.kernels.activation import tanh
from fipde_cli.policies.box import Box
from fipde_cli.policies.inputs import Inputs

ACTIVATIONS = ("sigmoid", "tanh")
_CHUNK = 512  # points at a time, so that a layer's units stay in the processor's cache

Tape = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Perceptron:
    """`groups` independent networks of the same `sizes`, with all their weights in one vector.

    Data flow as (group, stream, point, unit). Stream 0 is the value. If there are more, stream 1 is a diffusion's
    generator applied to it, and the others are its derivatives along that diffusion's noise directions.
    """

    groups: int
    sizes: tuple[int, ...]
    activation: str

    @classmethod
    def of(cls, inputs: int, outputs: int, depth: int, width: int, activation: str, separate: bool) -> "Perceptron":
        """Depth counts layers of weights, as in the paper. With `separate`, each output has a network of its own."""
        return cls(outputs if separate else 1, (inputs, *[width] * (depth - 1), 1 if separate else outputs), activation)

    @cached_property
    def size(self) -> int:
        return sum(self.groups * (before + 1) * after for before, after in pairwise(self.sizes))

    def layers(self, weights: Array) -> list[Array]:
        """Views (group, 1 + unit before, unit after), with the bias first."""
        views, first = [], 0
        for before, after in pairwise(self.sizes):
            end = first + self.groups * (before + 1) * after
            views.append(weights[first:end].reshape(self.groups, before + 1, after))
            first = end
        return views

    def initial(self, random: np.random.Generator, output: float = 0.0) -> Array:
        """Random hidden layers, and a last layer scaled by `output`."""
        weights = np.empty(self.size)
        layers = self.layers(weights)
        for layer in layers:
            layer[:] = random.normal(0, (layer.shape[1] - 1) ** -0.5, layer.shape)
            layer[:, 0] *= 0.5
        layers[0] *= 0.5
        layers[-1] *= output
        if self.activation == "sigmoid":  # the same function as with tanh(z) = 2 sigmoid(2 z) - 1
            for layer, following in pairwise(layers):
                following[:, 0] -= following[:, 1:].sum(axis=1)
                following[:, 1:] *= 2
                layer *= 2
        return weights

    def forward(self, weights: Array, inputs: Array) -> tuple[Array, Tape]:
        """From inputs (stream, point, input) to outputs (stream, point, output), and a tape for `backward`."""
        streams, points, _ = inputs.shape
        flow, tape, layers = inputs[None], [], self.layers(weights)
        for layer in layers:
            z = (flow.reshape(len(flow), streams * points, -1) @ layer[:, 1:]).reshape(self.groups, streams, points, -1)
            z[:, 0] += layer[:, :1]
            tape.append((flow, z))
            if layer is not layers[-1]:
                flow = np.empty_like(z)
                flow[:, 0] = value = self._activate(z[:, 0])
                if streams > 1:
                    first, second, _ = self._derivatives(value)
                    np.multiply(first[:, None], z[:, 1:], out=flow[:, 1:])
                    flow[:, 1] += 0.5 * second * np.square(z[:, 2:]).sum(axis=1)
        return np.moveaxis(z, 0, 2).reshape(streams, points, -1), tape

    def backward(self, weights: Array, tape: Tape, cotangent: Array) -> tuple[Array, Array]:
        """The gradient of sum(cotangent * outputs) in the weights, and in the inputs."""
        streams, points, _ = cotangent.shape
        gradient = np.empty_like(weights)
        bar = np.moveaxis(cotangent.reshape(streams, points, self.groups, -1), 2, 0)
        for index, layer, slot in reversed(list(zip(range(len(tape)), self.layers(weights), self.layers(gradient)))):
            flow, flat = tape[index][0], bar.reshape(self.groups, streams * points, -1)
            slot[:, 0] = bar[:, 0].sum(axis=1)
            np.matmul(flow.reshape(len(flow), streams * points, -1).mT, flat, out=slot[:, 1:])
            bar = (flat @ layer[:, 1:].mT).reshape(self.groups, streams, points, -1)
            if index:
                bar = self._through_activation(bar, flow[:, 0], tape[index - 1][1])
        return gradient, bar.sum(axis=0)

    def _through_activation(self, bar: Array, value: Array, z: Array) -> Array:
        if bar.shape[1] == 1:
            return bar * (1 - value * value if self.activation == "tanh" else value * (1 - value))[:, None]
        first, second, third = self._derivatives(value)
        out = bar * first[:, None]
        squares = np.square(z[:, 2:]).sum(axis=1)
        out[:, 0] += second * (bar[:, 1:] * z[:, 1:]).sum(axis=1) + 0.5 * third * bar[:, 1] * squares
        out[:, 2:] += (second * bar[:, 1])[:, None] * z[:, 2:]
        return out

    def _activate(self, z: Array) -> Array:
        return tanh(z.copy()) if self.activation == "tanh" else 0.5 + 0.5 * tanh(np.multiply(0.5, z, order="C"))

    def _derivatives(self, value: Array) -> tuple[Array, Array, Array]:
        if self.activation == "tanh":
            first = 1 - value * value
            return first, -2 * value * first, first * (4 - 6 * first)
        first = value * (1 - value)
        return first, first * (1 - 2 * value), first * (1 - 6 * first)


class PerceptronField:
    """scale * network(time, inputs)."""

    kind: ClassVar[str] = "perceptron"

    def __init__(self, box: Box, horizon: float, network: Perceptron, weights: Array, scale: Array) -> None:
        self.box, self.horizon, self.network, self.weights, self.scale = box, horizon, network, weights, scale
        self.inputs = Inputs(box)

    def encode(self, t: float | Array, x: Array) -> Array:
        """The network's inputs: (point, input)."""
        encoded = np.empty((x.shape[1], self.network.sizes[0]))
        encoded[:, 0], encoded[:, 1:] = 2 * t / self.horizon - 1, self.inputs(x).T
        return encoded

    def __call__(self, t: float, x: Array, precision: Precision = np.float64) -> Array:
        out, weights = np.empty((len(self.scale), x.shape[1])), self.weights.astype(precision)
        encoded = self.encode(t, x).astype(precision)

        def pieces(lo: int, hi: int) -> None:
            for first in range(lo, hi, _CHUNK):
                part = slice(first, min(first + _CHUNK, hi))
                out[:, part] = self.network.forward(weights, encoded[None, part])[0][0].T

        threads.split(pieces, x.shape[1], 0.02 * self.network.size)
        return out * self.scale[:, None]

    def nearest(self, t: float, x: Array) -> Array:
        return self(t, self.box.nearest(x), np.float32)

    def to_arrays(self) -> dict[str, Array]:
        layout = [self.network.groups, ACTIVATIONS.index(self.network.activation), *self.network.sizes]
        return {
            "horizon": np.array(self.horizon),
            "layout": np.array(layout),
            "weights": self.weights,
            "scale": self.scale,
        }

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "PerceptronField":
        groups, activation, *sizes = arrays["layout"].tolist()
        network = Perceptron(groups, tuple(sizes), ACTIVATIONS[activation])
        return cls(box, float(arrays["horizon"]), network, arrays["weights"], arrays["scale"])
