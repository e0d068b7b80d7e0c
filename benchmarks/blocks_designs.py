"""Random designs for the studies of modal clusters. Each gives rows and their true labels."""

import numpy as np

type Sample = tuple[np.ndarray, np.ndarray]


def _marker_patterns(rng: np.random.Generator) -> Sample:
    """Give each row's on-or-off pattern of markers, and its population: two to five, some rare."""
    n_columns = rng.integers(3, 7)
    n_populations = rng.integers(2, 6)
    codes = rng.choice(2**n_columns, n_populations, replace=False)
    patterns = (codes[:, None] >> np.arange(n_columns)) % 2
    shares = rng.dirichlet(np.ones(n_populations)) + 0.03
    labels = rng.choice(n_populations, rng.choice([1000, 3000]), p=shares / shares.sum())
    return patterns[labels].astype(bool), labels


def clipped(rng: np.random.Generator) -> Sample:
    """Give normal values clipped at zero, as 7 to 84% of them are where a marker is off."""
    on, labels = _marker_patterns(rng)
    off_means = rng.uniform(-1, 1.5, on.shape[1])
    on_means = off_means + rng.uniform(7, 12, on.shape[1])
    return rng.normal(np.where(on, on_means, off_means)).clip(0), labels


def counts(rng: np.random.Generator) -> Sample:
    """Give Poisson counts, with a mean of 0.1 to 2 where a marker is off, and else 15 to 60."""
    on, labels = _marker_patterns(rng)
    means = np.where(on, rng.uniform(15, 60, on.shape[1]), rng.uniform(0.1, 2, on.shape[1]))
    return rng.poisson(means).astype(float), labels


def arcsinh_counts(rng: np.random.Generator) -> Sample:
    """Give those counts on the usual scale of mass cytometry, where the grid is uneven."""
    values, labels = counts(rng)
    return np.arcsinh(values / 5), labels


def log_counts(rng: np.random.Generator) -> Sample:
    values, labels = counts(rng)
    return np.log1p(values), labels


def rounded(rng: np.random.Generator) -> Sample:
    """Give normal values, rounded to a step of 0.5 to 2 standard deviations."""
    on, labels = _marker_patterns(rng)
    step = rng.uniform(0.5, 2)
    return step * np.round(rng.normal(on * rng.uniform(7, 12, on.shape[1])) / step), labels


def skewed(rng: np.random.Generator) -> Sample:
    """Give gamma values of shape 1 to 3, higher by 8 to 12 sds where a marker is on."""
    on, labels = _marker_patterns(rng)
    shapes = rng.uniform(1, 3, on.shape[1])
    noise = rng.gamma(shapes, size=on.shape) / np.sqrt(shapes)
    return noise + on * rng.uniform(8, 12, on.shape[1]), labels


def halves(n_columns: int) -> list[range]:
    """Give two blocks, or one if there is one column."""
    middle = (n_columns + 1) // 2
    return [block for block in (range(middle), range(middle, n_columns)) if block]


def chain_of_blocks(rng: np.random.Generator) -> tuple[np.ndarray, list[list[int]], list[int]]:
    """Give rows with shuffled columns, their two to four blocks, and each one's number of states.

    A block's two or three variables are correlated within each of its two to five states.
    """
    n_rows = rng.choice([1000, 2000])
    sizes = rng.integers(2, 4, rng.integers(2, 5))
    n_states = rng.integers(2, 6, len(sizes))
    states = np.zeros(n_rows, int)
    parts = []
    for d, count in zip(sizes, n_states, strict=True):
        transition = 0.8 * rng.dirichlet(np.full(count, 0.5), states.max() + 1) + 0.2 / count
        states = (rng.random((n_rows, 1)) > transition.cumsum(axis=1)[states, :-1]).sum(axis=1)
        loadings = rng.choice([-1, 1], (count, d)) * rng.uniform(0.6, 0.85, (count, d))
        common = loadings[states] * rng.normal(size=(n_rows, 1))
        noise = np.sqrt(1 - loadings[states] ** 2) * rng.normal(size=(n_rows, d))
        parts.append(rng.normal(0, 3, (count, d))[states] + common + noise)
    order = rng.permutation(sizes.sum())
    blocks = np.split(np.argsort(order), sizes.cumsum()[:-1])
    return np.hstack(parts)[:, order], [sorted(b.tolist()) for b in blocks], n_states.tolist()


def one_population(rng: np.random.Generator, law: str) -> np.ndarray:
    """Give 300 to 3,000 rows of one to ten columns, independent and then mixed linearly or not."""
    shape = rng.choice([300, 1000, 3000]), rng.choice([1, 2, 2, 3, 5, 10])
    draw = {
        "uniform": rng.random,
        "normal": rng.standard_normal,
        "gamma": lambda size: rng.gamma(1.5, size=size),
        "t": lambda size: rng.standard_t(4, size),
    }
    mixing = np.eye(shape[1]) + rng.choice([0, 0.5]) * rng.normal(size=(shape[1], shape[1]))
    return draw[law](shape) @ mixing


def with_a_rare_population(rng: np.random.Generator, n_rows: int) -> Sample:
    """Give two large Gaussians and, labelled 2, one of 1 to 3% that lies 5 to 8 sds away."""
    n_columns = rng.integers(2, 9)
    rare = rng.uniform(0.01, 0.03)
    centres = np.zeros((3, n_columns))
    centres[1, 0] = 5
    centres[2, 1] = rng.uniform(5, 8)
    labels = rng.choice(3, n_rows, p=[0.6, 0.4 - rare, rare])
    return rng.normal(centres[labels]), labels
