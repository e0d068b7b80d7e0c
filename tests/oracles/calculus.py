import numpy as np


def finite_differences(function, point, step=1e-6):
    """The central-difference gradient of a scalar function of one array."""
    point = np.array(point, float)
    gradient = np.zeros_like(point)
    for index in np.ndindex(point.shape):
        nudge = np.zeros_like(point)
        nudge[index] = step
        gradient[index] = (function(point + nudge) - function(point - nudge)) / (2 * step)
    return gradient
