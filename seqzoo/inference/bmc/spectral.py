"""The leading singular vectors of a count matrix: the paper's Algorithm 1."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from seqzoo.arrays import Floats
from seqzoo.data import TransitionCounts

_DENSE_UP_TO = 200
# Past this many multiplications per product, subspace iteration is far quicker than ARPACK.
_COSTLY = 2e8


def laplacian(counts: TransitionCounts) -> sparse.csr_array:
    """Divide each count by the roots of its row's and its column's sums."""
    return _scaled(
        counts.matrix, *(_inverse_roots(sums) for sums in (counts.departures, counts.arrivals))
    )


def _inverse_roots(sums: Floats) -> Floats:
    return np.divide(1.0, np.sqrt(sums), out=np.zeros(len(sums)), where=sums > 0)


def _scaled(matrix: sparse.csr_array, rows: Floats, columns: Floats) -> sparse.csr_array:
    values = np.repeat(rows, np.diff(matrix.indptr))
    values *= matrix.data
    values *= columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def leading(matrix: sparse.csr_array, rank: int) -> tuple[Floats, Floats, Floats]:
    """Give the largest singular values, with their left and right vectors as columns."""
    n = matrix.shape[0]
    if n <= max(_DENSE_UP_TO, 2 * rank):
        left, values, right = np.linalg.svd(matrix.toarray())
    elif matrix.nnz * rank > _COSTLY or matrix.nnz < 10 * rank:
        from sklearn.utils.extmath import randomized_svd  # noqa: PLC0415 (slow to import)

        left, values, right = randomized_svd(matrix, rank, n_iter=4, random_state=0)
    else:
        left, values, right = svds(matrix, rank, tol=1e-6, rng=np.random.default_rng(0))
    order = np.argsort(-values, kind="stable")[:rank]
    return values[order], left[:, order], right[order].T


def embedding(counts: TransitionCounts, rank: int, trim: int | None, normalise: bool) -> Floats:
    """Give a row per symbol, as far apart as the rows of ``[R, R.T]`` for the low-rank ``R``.

    With ``normalise``, use the Laplacian and unit rows, so that frequency plays no part.
    """
    n = len(counts.alphabet)
    if trim is None:
        density = counts.total / n
        trim = (
            min(n // 10, math.floor(n * math.exp(-density * math.log(density)))) if density else 0
        )
    key = "embedding", rank, trim, normalise
    if key not in counts.memo:
        matrix = laplacian(counts) if normalise else counts.matrix
        if trim:
            kept = np.ones(n)
            kept[np.argsort(-counts.departures - counts.arrivals, kind="stable")[:trim]] = 0
            matrix = _scaled(matrix, kept, kept)
        values, left, right = leading(matrix, rank)
        points = np.hstack([left * values, right * values])
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        points /= np.maximum(lengths if normalise else lengths.max(), 1e-12)
        # k-means needs as many distinct rows as clusters.
        counts.memo[key] = points + np.random.default_rng(0).normal(0, 1e-6, points.shape)
    return counts.memo[key]
