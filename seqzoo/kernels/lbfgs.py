"""The direction of limited-memory BFGS, with EM as its preconditioner."""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.newton import dot

#: What the history holds of each accepted step: the move, and the falls of the two vectors.
MOVE, GRADIENT_FALL, EM_STEP_FALL = range(3)


@kernel
def direction(history: Floats, n_steps: int, gradient: Floats, em_step: Floats) -> Floats:
    """Run the two-loop recursion on the last of ``n_steps`` steps, in O(memory x parameters).

    ``history`` (memory, 3, parameters) is a ring. An EM step is nearly the gradient times the
    inverse of the complete-data information, so that matrix is never formed: its product with a
    combination of gradients is the same combination of EM steps.
    """
    memory = len(history)
    n_kept = min(n_steps, memory)
    rest = gradient.copy()
    result = em_step.copy()
    weights = np.empty(n_kept)
    curvatures = np.empty(n_kept)
    for back in range(n_kept):
        step = history[(n_steps - 1 - back) % memory]
        curvatures[back] = dot(step[MOVE], step[GRADIENT_FALL])
        weights[back] = dot(step[MOVE], rest) / curvatures[back]
        for i in range(len(result)):
            rest[i] -= weights[back] * step[GRADIENT_FALL, i]
            result[i] -= weights[back] * step[EM_STEP_FALL, i]
    for back in range(n_kept - 1, -1, -1):
        step = history[(n_steps - 1 - back) % memory]
        correction = weights[back] - dot(step[GRADIENT_FALL], result) / curvatures[back]
        for i in range(len(result)):
            result[i] += correction * step[MOVE, i]
    return result
