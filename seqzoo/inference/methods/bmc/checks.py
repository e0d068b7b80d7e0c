"""How many clusters, which order, and which symbols go together."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from seqzoo.arguments import Seed, generator, listed, non_negative, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences, TransitionCounts
from seqzoo.inference.draws import draws_group
from seqzoo.inference.failures import Failure, describe_failures, failure_error
from seqzoo.inference.fit import estimate
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tasks import Workers
from seqzoo.models.bmc import chains
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.bmc.spectral import laplacian, truncated_svd
from seqzoo.models.supports import normalised

#: The most symbols for which a function may form an n x n array.
DENSE_LIMIT = 5000


def chain_of(fit: Fit, function: str, *, most_order: float = np.inf) -> BlockMarkovChain:
    """Give a fit's block Markov chain, or say that it is something else."""
    require_fit(fit, function)
    if not isinstance(fit.model, BlockMarkovChain) or fit.model.order > most_order:
        orders = "" if most_order == np.inf else " of order 0 or 1"
        raise ValueError(f"{function} takes a fit of BlockMarkovChain{orders}, not of {fit.model}.")
    return fit.model


def orders(fit: Fit, max_order: int = 4) -> pd.DataFrame:
    """Score Markov chains of each order on the sequence of clusters; the lowest ``caic`` wins.

    The CAIC at order r is ``-2 log L + K^r (K - 1) (1 + ln n_steps)``. Choose with
    ``orders(fit)["caic"].idxmin()``. One unbroken sequence is scored from step r on, as in the
    paper. With gaps or several sequences that would favour high orders, so all are scored on the
    steps that the highest can predict. An order that can predict under half of them is NaN.
    """
    model, assignment = chain_of(fit, "orders"), assignment_of(fit.arrays())
    highest, data = whole_number("max_order", max_order, minimum=0), fit.data
    if isinstance(data, Sequences) and (len(data) > 1 or (data.codes < 0).any()):
        steps = [data.window_starts(order + 1)[1].sum() for order in range(1, highest + 1)]
        reach = len([count for count in steps if count >= steps[0] / 2])
        longest = _runs(replace(model, order=reach), assignment, data)
        tables = [longest.sum(axis=tuple(range(reach - order))) for order in range(reach + 1)]
    else:
        tables = [_runs(replace(model, order=r), assignment, data) for r in range(highest + 1)]
    table = pd.DataFrame([_scores(counts) for counts in tables if counts.any()])
    return table.reindex(pd.RangeIndex(highest + 1, name="order"))


def _runs(model: BlockMarkovChain, assignment: Ints, data: Any) -> Floats:
    if model.order == 0 and isinstance(data, Sequences):
        windows, weights = data.windows(1)
        return np.bincount(assignment[windows[:, 0]], weights, model.n_clusters)
    return model.likelihood.cluster_counts(assignment, data)


def _scores(counts: Floats) -> dict[str, float]:
    log_likelihood = float(special.entr(counts.sum(axis=-1)).sum() - special.entr(counts).sum())
    freedom = counts.size - counts.size // len(counts)
    caic = -2 * log_likelihood + freedom * (1 + np.log(counts.sum()))
    return {
        "log_likelihood": log_likelihood,
        "n_parameters": freedom,
        "n_steps": counts.sum(),
        "caic": caic,
    }


def order_errors(
    fit: Fit,
    strengths: Sequence[float] = (0.0, 0.05, 0.1, 0.2),
    *,
    n: int = 100,
    seed: Seed = None,
    progress: bool = True,
    executor: Any = None,
) -> pd.DataFrame:
    """Estimate how often the CAIC confuses orders 0 and 1, as in the paper's Section 9.2.

    ``overfit`` is the chance of choosing order 1 for independent symbols with the data's
    frequencies, perturbed by a heavy-tailed Markov chain. ``underfit`` is that of choosing order 0
    for the data's own transitions, perturbed by heavy-tailed independent symbols. Each comes from
    ``n`` sequences as long as the data, for each strength of perturbation.
    """
    chain_of(fit, "order_errors")
    if len(fit.data.alphabet) > DENSE_LIMIT:
        raise ValueError(
            f"order_errors simulates dense chains, of at most {DENSE_LIMIT:,} symbols."
        )
    levels, n = [non_negative("strengths", level) for level in strengths], whole_number("n", n)
    task = functools.partial(_mistakes, fit, levels)
    outcomes = Workers(executor, progress).map(task, generator(seed).spawn(n), "Order errors")
    if describe_failures(outcomes, "simulations"):
        raise failure_error(outcomes, "simulations")
    shares = np.mean([outcome for outcome in outcomes if not isinstance(outcome, Failure)], axis=0)
    return pd.DataFrame(shares, pd.Index(levels, name="strength"), ["overfit", "underfit"])


def _mistakes(fit: Fit, strengths: list[float], rng: np.random.Generator) -> Floats:
    counts, model = fit.data.transitions, chain_of(fit, "order_errors")
    n, assignment = len(counts.alphabet), assignment_of(fit.arrays())
    frequencies = counts.arrivals[None] / counts.total
    empirical = normalised(counts.matrix.toarray(), np.repeat(frequencies, n, axis=0))
    heavy = chains.perturbation("heavy-tailed", n, seed=rng)
    uniform = {"assignment": np.zeros(n), "transition": [[1]]}
    wrong = np.empty((len(strengths), 2))
    for i, strength in enumerate(strengths):
        for truth, (base, noise) in enumerate([(frequencies, heavy), (empirical, heavy[:1])]):
            mixed, length = (1 - strength) * base + strength * noise, round(counts.total) + 1
            data = BlockMarkovChain(1).simulate(
                uniform, length, seed=rng, perturbation=mixed, strength=1
            )
            tables = [_runs(replace(model, order=r), assignment, data) for r in (0, 1)]
            wrong[i, truth] = np.argmin([_scores(own)["caic"] for own in tables]) != truth
    return wrong


@dataclass(frozen=True, eq=False, repr=False)
class Suggestion:
    """Two opinions on the number of clusters.

    Attributes
    ----------
    by_spectrum : int
        The number of the regularised Laplacian's singular values above ``noise_edge``.
    by_held_out : int
        The fewest clusters that predict the held-out half within two standard errors of the best.
    table : DataFrame
        For each K, the K-th ``singular_value``, and the ``held_out`` log-likelihood per transition.
    """

    by_spectrum: int
    by_held_out: int
    noise_edge: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        verdict = (
            f"{self.by_spectrum} clusters by the spectrum, {self.by_held_out} by held-out data"
        )
        return f"Suggestion: {verdict}\n{self.table.round(4)}"


def suggest_clusters(
    data: Any,
    max_clusters: int = 10,
    *,
    degree_corrected: bool = False,
    seed: Seed = None,
    progress: bool = True,
    executor: Any = None,
) -> Suggestion:
    """Suggest K from the singular values, and from fits to a random half of the transitions."""
    counts = BlockMarkovChain(1).read_data(data).transitions
    BlockMarkovChain(1).check_estimable(counts)
    most, rng = (
        min(whole_number("max_clusters", max_clusters), len(counts.alphabet)),
        generator(seed),
    )
    scaled = laplacian(counts, regularised=True)
    values = truncated_svd(scaled, most)[0]
    # Noise reaches about the root of a row's variance plus that of a column's.
    variances = scaled.power(2).multiply(counts.matrix.power(-1))
    edge = 1.05 * sum(np.sqrt(np.quantile(variances.sum(axis=axis), 0.95)) for axis in (0, 1))

    half = counts.matrix.copy()
    half.data = (
        rng.binomial(np.ceil(half.data).astype(np.int64), 0.5) * half.data / np.ceil(half.data)
    )
    training, rest = TransitionCounts(half), (counts.matrix - half).tocoo()
    scores = []
    for k in range(1, most + 1):
        model = BlockMarkovChain(k, degree_corrected=degree_corrected)
        fit = estimate(model, training, rng, Workers(executor, progress), {})
        scores.append(
            model.likelihood.step_scores(
                model.interior(fit.arrays(), training), np.column_stack(rest.coords)
            )
        )
    held_out = np.array([np.average(own, weights=rest.data) for own in scores])
    errors = [
        np.sqrt(rest.data @ (own - scores[held_out.argmax()]) ** 2) / rest.data.sum()
        for own in scores
    ]
    table = pd.DataFrame(
        {"singular_value": values, "held_out": held_out},
        pd.RangeIndex(1, most + 1, name="n_clusters"),
    )
    enough = held_out >= held_out.max() - 2 * np.array(errors)
    return Suggestion(
        max(1, int((values > edge).sum())), 1 + int(enough.argmax()), float(edge), table
    )


def co_clustering(
    fit: Fit, draws: xr.DataTree, symbols: Sequence[Hashable] | None = None
) -> pd.DataFrame:
    """Give the share of posterior draws or bootstrap replicates that put two symbols together.

    For a large alphabet, name the ``symbols`` of interest.
    """
    model, alphabet = chain_of(fit, "co_clustering"), fit.data.alphabet
    chosen = alphabet if symbols is None else pd.Index(symbols)
    if len(unknown := chosen.difference(alphabet)):
        raise ValueError(f"symbols: {listed(unknown)} is not in the fitted alphabet.")
    if len(chosen) > DENSE_LIMIT:
        raise ValueError(f"Name at most {DENSE_LIMIT:,} symbols, as symbols=.")
    labels = draws_group(fit, draws)["assignment"].to_numpy()
    labels = labels.reshape(-1, len(alphabet))[:, alphabet.get_indexer(chosen)]
    members = ((labels == k).astype(float) for k in range(model.n_clusters))
    return pd.DataFrame(sum(inside.T @ inside for inside in members) / len(labels), chosen, chosen)
