"""The leading singular vectors of a count matrix: the paper's Algorithm 1."""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import svds

from seqzoo.arrays import Floats
from seqzoo.cores import parallel_map
from seqzoo.data import TransitionCounts
from seqzoo.kernels.bmc.counts import STRIP, multiply

_DENSE_UP_TO = 200
# Past this many multiplications per product, subspace iteration is far quicker than ARPACK.
_COSTLY = 2e8
# Odd, so that the last basis is of the left vectors.
_PRODUCTS = 9
_OVERSAMPLING = 10


def laplacian(counts: TransitionCounts, *, regularised: bool = False) -> sparse.csr_array:
    """Divide each count by the roots of its row's and its column's sums.

    Two rare symbols that occur only together give a singular value of 1, above any cluster's.
    Adding the mean count to every sum, as Qin and Rohe (2013) do, removes those.
    """
    extra = counts.total / len(counts.alphabet) if regularised else 0.0
    sums = counts.departures + extra, counts.arrivals + extra
    return _scaled(counts.matrix, *map(_inverse_roots, sums))


def _inverse_roots(sums: Floats) -> Floats:
    return np.divide(1.0, np.sqrt(sums), out=np.zeros(len(sums)), where=sums > 0)


def _scaled(matrix: sparse.csr_array, rows: Floats, columns: Floats) -> sparse.csr_array:
    values = np.repeat(rows, np.diff(matrix.indptr))
    values *= matrix.data
    values *= columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def truncated_svd(matrix: sparse.csr_array, rank: int) -> tuple[Floats, Floats, Floats]:
    """Give the largest singular values, with their left and right vectors as columns."""
    n = matrix.shape[0]
    if n <= max(_DENSE_UP_TO, 2 * rank):
        left, values, right = np.linalg.svd(matrix.toarray())
    elif matrix.nnz * rank > _COSTLY or matrix.nnz < 10 * rank:
        left, values, right = _subspace_iteration(matrix, rank)
    else:
        left, values, right = svds(matrix, rank, tol=1e-6, rng=np.random.default_rng(0))
    order = np.argsort(-values, kind="stable")[:rank]
    return values[order], left[:, order], right[order].T


def _subspace_iteration(matrix: sparse.csr_array, rank: int) -> tuple[Floats, Floats, Floats]:
    """Give a randomised SVD, after Halko, Martinsson and Tropp (2011), on all cores."""
    entries = matrix.indptr, matrix.indices, matrix.data.astype(np.float32)
    n_strips = min(math.ceil((rank + _OVERSAMPLING) / STRIP), matrix.shape[0] // STRIP)
    width = n_strips * STRIP

    def times(basis: Floats, *, transposed: bool) -> Floats:
        strips = [part.astype(np.float32, order="C") for part in np.hsplit(basis, n_strips)]
        products = parallel_map(lambda strip: multiply(*entries, strip, transposed), strips)
        return np.hstack(list(products), dtype=float)

    basis = np.random.default_rng(0).normal(size=(matrix.shape[0], width))
    for step in range(_PRODUCTS):
        product = times(basis, transposed=step % 2 == 1)
        basis, _ = linalg.qr(product, mode="economic", check_finite=False)
    right, values, rotation = np.linalg.svd(times(basis, transposed=True), full_matrices=False)
    return basis @ rotation.T, values, right.T


def _default_trim(n_symbols: int, density: float) -> int:
    """Give the number of symbols that the theory of sparse chains sets aside, up to a tenth."""
    if not density:
        return 0
    return min(n_symbols // 10, math.floor(n_symbols * math.exp(-density * math.log(density))))


def embedding(counts: TransitionCounts, rank: int, trim: int | None, *, normalise: bool) -> Floats:
    """Give a row per symbol, as far apart as the rows of ``[R, R.T]`` for the low-rank ``R``.

    With ``normalise``, use the Laplacian and unit rows, so that frequency plays no part.
    """
    n = len(counts.alphabet)
    if trim is None:
        trim = _default_trim(n, density=counts.total / n)
    key = "embedding", rank, trim, normalise
    if key not in counts.memo:
        matrix = laplacian(counts, regularised=True) if normalise else counts.matrix
        if trim:
            kept = np.ones(n)
            kept[np.argsort(-counts.departures - counts.arrivals, kind="stable")[:trim]] = 0
            matrix = _scaled(matrix, kept, kept)
        values, left, right = truncated_svd(matrix, rank)
        points = np.hstack([left * values, right * values])
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        points /= np.maximum(lengths if normalise else lengths.max(), 1e-12)
        # k-means needs as many distinct rows as clusters.
        counts.memo[key] = points + np.random.default_rng(0).normal(0, 1e-6, points.shape)
    return counts.memo[key]
