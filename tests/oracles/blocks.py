"""An HMM on variable blocks as the Gaussian mixture that it expands to, a component per path."""

import itertools

import numpy as np
from scipy import linalg, special, stats


def expand(params, n_blocks):
    """Paths, and their log weights, means and covariances, with columns in block order."""
    p = {name: np.asarray(value) for name, value in params.items()}
    paths = list(itertools.product(*(range(len(p[f"mean_{t}"])) for t in range(n_blocks))))
    chances = [
        [p["initial"][s[0]], *(p[f"transition_{t}"][s[t - 1], s[t]] for t in range(1, n_blocks))]
        for s in paths
    ]
    means = [np.concatenate([p[f"mean_{t}"][k] for t, k in enumerate(s)]) for s in paths]
    covariances = [
        linalg.block_diag(*(p[f"covariance_{t}"][k] for t, k in enumerate(s))) for s in paths
    ]
    with np.errstate(divide="ignore"):
        return np.array(paths), np.log(chances).sum(axis=1), np.array(means), np.array(covariances)


def log_joint(mixture, x):
    """Each row's joint log density with each path."""
    _, log_weights, means, covariances = mixture
    each = map(stats.multivariate_normal, means, covariances)
    return log_weights + np.column_stack([np.atleast_1d(normal.logpdf(x)) for normal in each])


def modal_em_step(mixture, x):
    _, _, means, covariances = mixture
    shares, precisions = special.softmax(log_joint(mixture, x), axis=1), np.linalg.inv(covariances)
    pulls = shares @ np.einsum("kij,kj->ki", precisions, means)
    return np.linalg.solve(np.tensordot(shares, precisions, 1), pulls[..., None])[..., 0]
