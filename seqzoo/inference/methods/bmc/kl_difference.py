"""Which of two models predicts held-out data better: Sections 6.2 and 12.2 of the paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from seqzoo.arguments import listed, non_negative, one_of, probability, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.inference.methods.bmc.checks import DENSE_LIMIT, chain_of
from seqzoo.inference.results import Fit
from seqzoo.kernels.hmm.forward_backward import step_scores
from seqzoo.models.bmc import chains
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.supports import probability_rows

_CURVE_POINTS = 200


def transition_matrix(fit: Fit, estimator: str = "bmc", *, smoothing: float = 0.0) -> pd.DataFrame:
    """Estimate the transitions between symbols, as a dense table.

    Parameters
    ----------
    fit : Fit
        Of a ``BlockMarkovChain`` of order 0 or 1, over at most 5,000 symbols.
    estimator : {"bmc", "empirical", "uniform"}
        The fitted model, each row of the counts by itself, or 1/n throughout. An empirical row
        with no count is zero.
    smoothing : float
        The weight of the uniform estimate to mix in, so that no transition is impossible.
    """
    model, counts = chain_of(fit, "transition_matrix", most_order=1), fit.data.transitions
    n = len(counts.alphabet)
    if n > DENSE_LIMIT:
        raise ValueError(f"A dense table over {n:,} symbols is too large. Use fit.params.")
    if one_of("estimator", estimator, ("bmc", "empirical", "uniform")) == "bmc":
        values = _rows(model, fit.arrays(), np.arange(n))
    elif estimator == "empirical":
        values = counts.matrix.toarray() / np.maximum(counts.departures, 1e-300)[:, None]
    else:
        values = np.full((n, n), 1 / n)
    if non_negative("smoothing", smoothing):
        values = values + probability("smoothing", smoothing) / (1 - smoothing) / n
        values /= values.sum(axis=1, keepdims=True)
    return pd.DataFrame(values, counts.alphabet, counts.alphabet)


def _rows(model: BlockMarkovChain, params: Any, symbols: Ints) -> Floats:
    transition = np.broadcast_to(params["transition"], (model.n_clusters,) * 2)
    return transition[params["assignment"][symbols]][
        :, params["assignment"]
    ] * model.likelihood.within(params)


@dataclass(frozen=True, eq=False, repr=False)
class KLDifference:
    """How much better the first model predicts than the second, in nats per step.

    Attributes
    ----------
    estimate : float
    interval : (float, float)
        By batch means, which allow for dependence between steps.
    bound : (float, float)
        From the paper's concentration inequality: guaranteed for a Markov source, and wide. It is
        infinite if the mixing time is unknown or either model rules out a transition.
    curve : DataFrame
        ``estimate``, ``lower``, ``upper``, ``bound_lower`` and ``bound_upper`` by steps used.
    """

    estimate: float
    interval: tuple[float, float]
    bound: tuple[float, float]
    curve: pd.DataFrame

    def __repr__(self) -> str:
        ranges = {"interval": self.interval, "bound": self.bound}
        finite = [f"; {k} {a:.3g} to {b:.3g}" for k, (a, b) in ranges.items() if np.isfinite(b)]
        return f"KLDifference(the first gains {self.estimate:.3g} nats per step{''.join(finite)})"


def kl_difference(
    first: Any,
    second: Any,
    held_out: Any,
    *,
    ci_prob: float = 0.95,
    mixing_time: float | None = None,
    n_batches: int = 30,
) -> KLDifference:
    """Estimate the difference in KL divergence rate between two models. Positive favours the first.

    Parameters
    ----------
    first, second : Fit or matrix
        A fit of ``BlockMarkovChain`` or ``CategoricalHMM``; or a transition matrix, labelled or in
        the order of the held-out data's alphabet.
    held_out : Sequences, or what its constructor takes
        Data that neither was fitted to. Both are scored on the steps that both can predict.
    ci_prob : float
    mixing_time : float, optional
        That of the source, for ``bound``. By default, the longer of the two models'.
    n_batches : int
    """
    data = held_out if isinstance(held_out, Sequences) else Sequences(held_out)
    if not np.isin(data.weights, (0, 1)).all():
        raise ValueError("held_out must be unweighted sequences.")
    level, n_batches = (
        probability("ci_prob", ci_prob),
        whole_number("n_batches", n_batches, minimum=2),
    )
    pair = [_Predictor.of(model, data.alphabet) for model in (first, second)]
    span = 1 + max(predictor.order for predictor in pair)
    cells = data.window_starts(span)[0] + span - 1
    if len(cells) < 2 * n_batches:
        raise ValueError(
            f"held_out has only {len(cells)} steps to score; it needs {2 * n_batches}."
        )
    scores = [predictor.scores(data, cells) for predictor in pair]
    for name, own in zip(("first", "second"), scores, strict=True):
        if np.isneginf(own).any():
            at = cells[own.argmin()]
            raise ValueError(
                f"The {name} model gives probability zero to {np.isneginf(own).sum()} held-out "
                f"steps, such as {listed(data.alphabet[data.codes[at - span + 1 : at + 1]])}. "
                "Pass transition_matrix(fit, smoothing=0.001) instead."
            )
    if mixing_time is None:
        mixing_time = max(
            (p.mixing_time for p in pair if p.mixing_time is not None), default=np.inf
        )
    spread = _largest_log_ratio(*pair)
    scale = spread and spread * np.sqrt(18 * (mixing_time + 1) * np.log(2 / (1 - level)))

    sums = np.concatenate([[0], np.cumsum(scores[0] - scores[1])])
    steps = np.unique(
        np.linspace(len(cells), max(2 * n_batches, len(cells) // 50), _CURVE_POINTS).astype(int)
    )
    edges = (steps[:, None] * np.arange(n_batches + 1)) // n_batches
    means, estimate = np.diff(sums[edges]) / np.diff(edges), sums[steps] / steps
    margin = (
        stats.t.ppf((1 + level) / 2, n_batches - 1) * means.std(axis=1, ddof=1) / np.sqrt(n_batches)
    )
    curve = pd.DataFrame({"estimate": estimate}, pd.Index(steps, name="steps"))
    for prefix, half in [("", margin), ("bound_", scale / np.sqrt(steps))]:
        curve[f"{prefix}lower"], curve[f"{prefix}upper"] = estimate - half, estimate + half
    last = curve.iloc[-1].tolist()
    return KLDifference(last[0], (last[1], last[2]), (last[3], last[4]), curve)


@dataclass(frozen=True)
class _Predictor:
    """A model of the next symbol: a block Markov chain, an HMM, or a plain matrix."""

    model: BlockMarkovChain | CategoricalHMM | None
    params: Any
    alphabet: pd.Index

    @classmethod
    def of(cls, source: Any, alphabet: pd.Index) -> "_Predictor":
        if isinstance(source, Fit):
            if not isinstance(source.model, BlockMarkovChain | CategoricalHMM):
                raise ValueError(
                    f"kl_difference cannot score a fit of {source.model} step by step."
                )
            return cls(source.model, source.arrays(), source.data.alphabet)
        if isinstance(source, pd.DataFrame):
            source, alphabet = source[source.index], source.index
        matrix = np.array(source.toarray() if sparse.issparse(source) else source, float)
        if matrix.shape != (len(alphabet),) * 2:
            raise ValueError(f"A transition matrix must be {len(alphabet)} x {len(alphabet)}.")
        visited = matrix.any(axis=1)
        matrix[visited] = probability_rows("transition", matrix[visited])
        return cls(None, matrix, alphabet)

    @property
    def order(self) -> int:
        return max(1, getattr(self.model, "order", 1))

    @property
    def is_markov(self) -> bool:
        return self.order == 1 and not isinstance(self.model, CategoricalHMM)

    @property
    def mixing_time(self) -> float | None:
        if self.order > 1 or (self.model is None and len(self.alphabet) > 1000):
            return None
        matrix = self.params if self.model is None else self.params["transition"]
        return chains.mixing_time(matrix) if matrix.ndim == 2 else 1

    def rows(self, symbols: Ints) -> Floats:
        return (
            _rows(self.model, self.params, symbols)
            if isinstance(self.model, BlockMarkovChain)
            else self.params[symbols]
        )

    def extremes(self) -> tuple[float, float]:
        """Bound every probability that the model can give."""
        if isinstance(self.model, BlockMarkovChain):
            chain, within = self.params["transition"], self.model.likelihood.within(self.params)
            return chain.min() * within.min(), chain.max() * within.max()
        values = self.params if self.model is None else self.params["emission"]
        return values.min(), values.max()

    def scores(self, data: Sequences, cells: Ints) -> Floats:
        codes = data.with_alphabet(self.alphabet).codes
        if isinstance(self.model, BlockMarkovChain):
            return self.model.likelihood.step_scores(
                self.params, codes[cells[:, None] + np.arange(-self.order, 1)]
            )
        with np.errstate(divide="ignore"):
            if self.model is None:
                return np.log(self.params[codes[cells - 1], codes[cells]])
            table = np.log(np.vstack([self.params["emission"].T, np.ones(self.model.n_states)]))
        chain = self.params["initial"], self.params["transition"][None]
        each = [step_scores(*chain, table[part]) for part in np.split(codes, data.bounds[1:-1])]
        return np.concatenate(each)[cells]


def _largest_log_ratio(first: _Predictor, second: _Predictor) -> float:
    """Give the paper's delta, a few rows at a time; or a bound on it for other kinds of model."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if not (first.is_markov and second.is_markov and first.alphabet.equals(second.alphabet)):
            (low, high), (other_low, other_high) = first.extremes(), second.extremes()
            return float(np.log(max(high / other_low, other_high / low)))
        n = len(first.alphabet)
        parts = np.array_split(np.arange(n), 1 + n * n // 10**6)
        ratios = (np.abs(np.log(first.rows(part) / second.rows(part))) for part in parts)
        return float(max(np.fmax.reduce(ratio, axis=None, initial=0) for ratio in ratios))
