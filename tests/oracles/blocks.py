"""An HMM on variable blocks as the Gaussian mixture that it expands to, a component per path."""

import itertools

import numpy as np
from scipy import linalg, special, stats


def expand(params, n_blocks):
    """Paths, and their log weights, means and covariances, with columns in block order."""
    p = {name: np.asarray(value) for name, value in params.items()}
    states = [range(len(p[f"mean_{t}"])) for t in range(n_blocks)]
    paths = list(itertools.product(*states))
    probabilities = []
    means = []
    covariances = []
    for path in paths:
        transitions = [p[f"transition_{t}"][path[t - 1], path[t]] for t in range(1, n_blocks)]
        probabilities.append([p["initial"][path[0]], *transitions])
        means.append(np.concatenate([p[f"mean_{t}"][k] for t, k in enumerate(path)]))
        blocks = [p[f"covariance_{t}"][k] for t, k in enumerate(path)]
        covariances.append(linalg.block_diag(*blocks))
    with np.errstate(divide="ignore"):
        log_weights = np.log(probabilities).sum(axis=1)
    return np.array(paths), log_weights, np.array(means), np.array(covariances)


def log_joint(mixture, x):
    """Each row's joint log density with each path."""
    _, log_weights, means, covariances = mixture
    normals = map(stats.multivariate_normal, means, covariances)
    return log_weights + np.column_stack([np.atleast_1d(normal.logpdf(x)) for normal in normals])


def modal_em_step(mixture, x):
    """The next iterate of Modal EM from each row: the precision-weighted average of the means."""
    _, _, means, covariances = mixture
    responsibilities = special.softmax(log_joint(mixture, x), axis=1)
    precisions = np.linalg.inv(covariances)
    mean_precision = np.tensordot(responsibilities, precisions, axes=1)
    weighted_means = responsibilities @ np.einsum("kij,kj->ki", precisions, means)
    return np.linalg.solve(mean_precision, weighted_means[..., None])[..., 0]
