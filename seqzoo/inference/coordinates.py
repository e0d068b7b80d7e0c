"""All of a model's parameters as one vector, in which accelerated EM takes its steps."""

import math

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.models.parameters import Layout, Params
from seqzoo.models.probabilities import Simplex
from seqzoo.models.supports import Circle

# As in the kernels' M-steps, a probability is held here unless it is a structural zero.
_SMALLEST = 1e-60


class Coordinates:
    """Probabilities enter by their square roots, and other parameters as their supports say.

    A probability whose estimate is zero then has an ordinary maximum there, which Newton's method
    reaches at once, and the complete-data information is the same throughout a row.
    """

    def __init__(self, layout: Layout) -> None:
        supports = layout.supports
        simplices = [name for name in supports if isinstance(supports[name], Simplex)]
        self.layout = layout
        #: The order in the vector, with the probabilities first.
        self.names = simplices + [name for name in supports if name not in simplices]
        self.places = {}
        self.size = 0
        row_lengths: list[int] = []
        for name in self.names:
            shape = layout.shape(name)
            self.places[name] = slice(self.size, self.size + math.prod(shape)), shape
            self.size += math.prod(shape)
            if name in simplices:
                row_lengths += [shape[-1]] * math.prod(shape[:-1])
        #: The row of each probability.
        self.rows = np.repeat(np.arange(len(row_lengths)), row_lengths)
        self.n_probabilities = len(self.rows)
        self.angles = [name for name in supports if isinstance(supports[name], Circle)]
        self.bounded = [name for name in self.names[len(simplices) :] if supports[name].is_bounded]

    def vector(self, params: Params) -> Floats:
        """Give the coordinates of parameters."""
        vector = self._flatten(params)
        roots = vector[: self.n_probabilities]
        np.sqrt(roots, out=roots)
        for name in self.bounded:
            place, _ = self.places[name]
            vector[place] = self.layout.supports[name].coordinates(vector[place])
        return vector

    def gradient(self, vector: Floats, by_parameter: Params) -> Floats:
        """Turn the gradient in the parameters into that in the coordinates."""
        gradient = self._flatten(by_parameter)
        roots = vector[: self.n_probabilities]
        by_probability = gradient[: self.n_probabilities]
        by_probability -= self._row_sums(roots * roots * by_probability)
        by_probability *= 2 * roots
        for name in self.bounded:
            place, _ = self.places[name]
            gradient[place] *= self.layout.supports[name].coordinate_slope(vector[place])
        return gradient

    def expected_counts(self, vector: Floats, by_parameter: Params) -> tuple[Floats, Floats]:
        """Give the expected count behind each probability, and that of its whole row."""
        end = self.n_probabilities
        counts = vector[:end] ** 2 * self._flatten(by_parameter)[:end]
        return counts, self._row_sums(counts)

    def difference(self, later: Floats, earlier: Floats) -> Floats:
        """Subtract, going the short way round a circle."""
        difference = later - earlier
        for name in self.angles:
            turns = difference[self.places[name][0]]
            turns -= 2 * np.pi * np.round(turns / (2 * np.pi))
        return difference

    def params(self, vector: Floats) -> Params:
        """Give the parameters in the supports that are nearest to any vector."""
        values = vector.copy()
        probabilities = values[: self.n_probabilities]
        probabilities *= probabilities
        probabilities /= self._row_sums(probabilities)
        np.maximum(probabilities, _SMALLEST, out=probabilities, where=probabilities > 0)
        params = {}
        for name in self.layout.parameters:
            place, shape = self.places[name]
            params[name] = values[place].reshape(shape)
        for name in self.bounded:
            params[name] = self.layout.supports[name].at_coordinates(params[name])
        return self.layout.hold(params)

    def _flatten(self, arrays: Params) -> Floats:
        return np.concatenate([arrays[name] for name in self.names], axis=None)

    def _row_sums(self, values: Floats) -> Floats:
        return np.bincount(self.rows, values)[self.rows]
