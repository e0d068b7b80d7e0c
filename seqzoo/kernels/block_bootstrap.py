"""The steps of one replicate of a matched-block bootstrap."""

import numpy as np

from seqzoo.arrays import Bools, Ints
from seqzoo.kernels.compiling import kernel


@kernel
def draw_steps(
    series_bounds: Ints,
    classes: Ints,
    members: Ints,
    class_bounds: Ints,
    jump_probability: float,
    rng: np.random.Generator,
) -> tuple[Ints, Bools]:
    """Walk along series that lie end to end, for as many steps as they have, in O(steps).

    After each step the walk may jump to any step of the same class, and go on from there. Those of
    class ``c`` are ``members[class_bounds[c] : class_bounds[c + 1]]``. At the end of a series it
    starts a random one. Gives the steps, and marks those that start a series.
    """
    n_steps = len(classes)
    ends_series = np.zeros(n_steps, np.bool_)
    for end in series_bounds[1:]:
        ends_series[end - 1] = True
    steps = np.empty(n_steps, np.int64)
    starts_series = np.zeros(n_steps, np.bool_)
    here = series_bounds[-1] - 1
    for i in range(n_steps):
        starts_series[i] = ends_series[here]
        if starts_series[i]:
            here = series_bounds[int(rng.random() * (len(series_bounds) - 1))]
        else:
            here += 1
        steps[i] = here
        # Without a jump at once, the opening of a single series would be in every replicate.
        if rng.random() < jump_probability or (i == 0 and len(series_bounds) == 2):
            first, end = class_bounds[classes[here]], class_bounds[classes[here] + 1]
            here = members[first + int(rng.random() * (end - first))]
    return steps, starts_series
