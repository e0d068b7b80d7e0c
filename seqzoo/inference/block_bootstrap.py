"""Replicates made of stretches of the data, which keep any dependence that the model misses.

Stretches have geometric lengths, as in the stationary bootstrap of Politis and Romano. Joined at
random they would add changes of state, and cut spells short. So each goes on from a step at which
the decoded chain was in the same state as where the last one ended, in the manner of a
matched-block bootstrap. Every step is still drawn about equally often.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from seqzoo.arrays import Ints
from seqzoo.inference.autocorrelation import residual_autocorrelation
from seqzoo.kernels.block_bootstrap import draw_steps
from seqzoo.models.predictive import SeriesPredictor

# The default length leaves at least this many stretches in a replicate.
_FEWEST_BLOCKS = 5


@dataclass(frozen=True)
class BlockResampler:
    """Draws such replicates. Its steps are numbered with the series end to end."""

    predictor: SeriesPredictor[Any, Any]
    block_length: int
    #: The data's row at each step.
    rows: Ints
    series_bounds: Ints
    classes: Ints
    members: Ints
    class_bounds: Ints

    @classmethod
    def plan(cls, predictor: SeriesPredictor[Any, Any], block_length: int | None) -> Self:
        """Decode the data once, and choose the mean length of a stretch if none is given."""
        predictor = predictor.with_independent_series()
        series, times = predictor.step_positions
        rows = np.lexsort((times, series))
        states = predictor.markov_states(predictor.estimate)[rows]
        _, classes, sizes = np.unique(states, axis=0, return_inverse=True, return_counts=True)
        return cls(
            predictor,
            block_length or _default_length(predictor, len(rows)),
            rows,
            series_bounds=np.append(np.flatnonzero(times[rows] == 0), len(rows)),
            classes=classes.ravel(),
            members=np.argsort(classes.ravel(), kind="stable"),
            class_bounds=np.append(0, np.cumsum(sizes)),
        )

    @property
    def n_blocks(self) -> float:
        """Give the number of independent stretches that a replicate has on average."""
        return max(len(self.rows) / self.block_length, len(self.series_bounds) - 1)

    def __call__(self, rng: np.random.Generator) -> Any:
        """Draw a data set with as many steps as the original."""
        steps, starts_series = draw_steps(
            self.series_bounds,
            self.classes,
            self.members,
            self.class_bounds,
            1 / self.block_length,
            rng,
        )
        lengths = np.diff(np.flatnonzero(starts_series), append=len(steps))
        return self.predictor.data.take_steps(self.rows[steps], lengths)


def _default_length(predictor: SeriesPredictor[Any, Any], n_steps: int) -> int:
    """Give the root of the number of steps, or more if the residuals are very persistent.

    The second figure minimises the squared error of the variance for AR(1) residuals, as Politis
    and White derive it. The root is longer in most cases, which suits coverage: a variance
    that is too small costs more there than a noisy one.
    """
    lag_one = max(abs(variable.values[0]) for variable in residual_autocorrelation(predictor))
    persistence = 2 * lag_one / max(1 - lag_one**2, 1e-6)
    length = max(math.sqrt(n_steps), persistence ** (2 / 3) * n_steps ** (1 / 3))
    return max(1, round(min(length, n_steps / _FEWEST_BLOCKS)))
