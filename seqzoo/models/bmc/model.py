"""The specification of the block Markov chain, with its likelihood."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.arguments import Seed, generator, non_negative, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.symbols import MISSING
from seqzoo.data.weights import independent_cases
from seqzoo.memory import require_memory
from seqzoo.models.base import LabellingModel, Priors
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.observed import Observed, as_observed, count_by_cluster, sequences_of
from seqzoo.models.bmc.predictive import ChainPredictor, CountsPredictor
from seqzoo.models.bmc.simulation import NO_PERTURBATION, draw_counts, draw_symbols
from seqzoo.models.evaluation import Evaluation, Memberships
from seqzoo.models.parameters import (
    UNIT_INTERVAL,
    Layout,
    Params,
    ParamsLike,
    labels_along,
    normalised,
    probability_rows,
    require,
)
from seqzoo.models.predictive import Predictor
from seqzoo.models.sizes import Size, read_lengths

if TYPE_CHECKING:
    import pymc as pm

_COPIES = 30


@dataclass(frozen=True, repr=False)
class BlockMarkovChain(LabellingModel[Observed]):
    """A Markov chain on many symbols, whose dynamics depend only on their clusters.

    From symbol ``i``, the chain picks cluster ``k`` with probability
    ``transition[assignment[i], k]``, and then one of its symbols: evenly, or, if it is
    degree-corrected, symbol ``j`` with probability ``within[j]``. The likelihood is conditional on
    the first ``max(order, 1)`` symbols of each sequence.

    Parameters
    ----------
    n_clusters : int
    order : int
        The number of earlier clusters that the next depends on; ``transition`` has one axis more.
        Above 1, the data must be sequences, and the clusters are improved at order 1.
    degree_corrected : bool
    trim : int, optional
        How many of the commonest symbols the spectral step ignores. The default, from the theory
        of sparse chains, is none unless there are only a few transitions per symbol.

    References
    ----------
    Van Werde, Senen-Cerda, Kosmella and Sanders, Detection and evaluation of clusters within
    sequential data.

    Examples
    --------
    >>> params = {"assignment": [0, 0, 1], "transition": [[0.5, 0.5], [1, 0]]}
    >>> round(BlockMarkovChain(2).log_likelihood(params, "acb"), 4)  # 2 log(0.5)
    -1.3863
    """

    n_clusters: int
    _: KW_ONLY
    order: int = 1
    degree_corrected: bool = False
    trim: int | None = None

    observed_name: ClassVar[str] = "symbols"

    def __post_init__(self) -> None:
        vars(self).update(
            n_clusters=whole_number("n_clusters", self.n_clusters),
            order=whole_number("order", self.order, minimum=0),
            degree_corrected=bool(self.degree_corrected),
            trim=None if self.trim is None else whole_number("trim", self.trim, minimum=0),
        )
        # Each start of EM holds a table of its own.
        require_memory(
            _COPIES * 8 * float(max(self.n_clusters, 2)) ** min(self.order + 1, 33),
            f"A table of order {self.order} over {self.n_clusters:,} clusters",
            "Lower order or n_clusters.",
        )
        whole_number("order", self.order, minimum=0, maximum=30)

    def simulate(
        self,
        params: ParamsLike,
        size: Size,
        *,
        seed: Seed = None,
        perturbation: Any = None,
        strength: float = 0.0,
    ) -> Sequences:
        """Draw ``Sequences`` in equilibrium, over the symbols that label ``params`` or 0, 1, ...

        Parameters
        ----------
        params : mapping
        size : int, tuple or list
            The length of one sequence, a tuple (sequences, length), or a list of lengths.
        seed : int or Generator, optional
        perturbation : array (n, n) or (1, n), optional
            A transition matrix, such as one from ``seqzoo.bmc.perturbation``.
        strength : float
            The probability that a step follows ``perturbation`` instead.
        """
        assignment = _assignment_in(params)
        alphabet = labels_along(assignment, 0)
        blank = Sequences.blank(
            read_lengths(size),
            range(len(assignment)) if alphabet is None else alphabet,
            flat=np.ndim(size) == 0,
        )
        if "transition" not in params:
            raise ValueError("Parameters lack 'transition'.")
        checked, jumps = self.read_params(params, blank), NO_PERTURBATION
        if non_negative("strength", strength) > 1 or (perturbation is None and strength):
            raise ValueError("strength must be a probability, and needs a perturbation.")
        if perturbation is not None:
            jumps = probability_rows(
                "perturbation", np.array(perturbation, float, ndmin=2, order="C")
            )
            if jumps.shape not in [(1, len(assignment)), (len(assignment),) * 2]:
                raise ValueError(
                    f"perturbation must have a column for each of {len(assignment)} symbols."
                )
        within, rng = self.within(checked), generator(seed)
        return blank.with_codes(draw_symbols(checked, within, blank.bounds, rng, jumps, strength))

    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model, to be sampled with ``step=seqzoo.bmc.BlockGibbs(data)``.

        ``priors`` replaces defaults by name; ``seqzoo.models.bmc.graph`` lists them.
        """
        data = self.read_data(data)
        self.check_estimable(data)
        if self.order > 1:
            raise ValueError("The posterior is available at orders 0 and 1. Use the bootstrap.")
        from seqzoo.models.bmc.graph import build  # noqa: PLC0415 (PyMC is slow to import)

        return build(self, data, priors)

    def sampler_defaults(self, graph: "pm.Model", data: Observed) -> dict[str, Any]:
        from seqzoo.models.bmc.graph import BlockGibbs  # noqa: PLC0415 (PyMC is slow to import)

        # A sweep is usually quicker than sending its draw between processes.
        return {"step": BlockGibbs(data, model=graph), "cores": 1}

    def estimate(self, assignment: Ints, data: Observed, between: Floats | None = None) -> Params:
        """Give the likeliest parameters for a partition, whose counts may be known already."""
        counts = self.cluster_counts(assignment, data) if between is None else between
        params: dict[str, Any] = {"assignment": assignment}
        params["transition"] = normalised(counts, np.full(counts.shape, 1 / self.n_clusters))
        if self.degree_corrected:
            arrivals = self._arrivals(data)
            totals = np.bincount(assignment, arrivals, self.n_clusters)[assignment]
            even = 1 / np.bincount(assignment)[assignment]
            params["within"] = np.divide(arrivals, totals, out=even, where=totals > 0)
        return params

    def cluster_counts(self, assignment: Ints, data: Observed) -> Floats:
        """Count runs of ``order + 1`` clusters, in the shape of ``transition``."""
        shape = (self.n_clusters,) * (self.order + 1)
        if self.order > 1:
            windows, weights = sequences_of(data).windows(self.order + 1)
            runs = np.ravel_multi_index(tuple(assignment[windows].T), shape)
            return np.bincount(runs, weights, np.prod(shape)).reshape(shape)
        between = count_by_cluster(data.transitions, assignment, self.n_clusters)[2]
        return between if self.order else between.sum(axis=0)

    def within(self, params: Params) -> Floats:
        """Give each symbol's probability within its cluster."""
        assignment = assignment_of(params)
        return (
            params["within"] if self.degree_corrected else 1 / np.bincount(assignment)[assignment]
        )

    def given_symbols(self, data: Sequences) -> Ints:
        """Give the codes on which the likelihood is conditional, and -1 for the other cells."""
        given, n_given = data.codes.copy(), max(self.order, 1)
        given[data.with_weights(None).window_starts(n_given + 1)[0] + n_given] = MISSING
        return given

    def step_scores(self, params: Params, windows: Ints) -> Floats:
        """Give the log-probability of the last symbol of each window, given those before it."""
        clusters = assignment_of(params)[windows[:, -self.order - 1 :]]
        with np.errstate(divide="ignore"):
            return np.log(
                params["transition"][tuple(clusters.T)] * self.within(params)[windows[:, -1]]
            )

    def read(self, params: ParamsLike, data: Any) -> tuple[Params, Observed]:
        whole, assignment = as_observed(data), _assignment_in(params)
        data = self.read_data(whole)
        if (labels := labels_along(assignment, 0)) is not None:
            data = data.with_alphabet(labels)
        elif data.alphabet.dtype.kind == "i" and data.alphabet.isin(range(len(assignment))).all():
            data = data.with_alphabet(range(len(assignment)))
        elif len(assignment) == len(whole.alphabet):
            data = data.with_alphabet(whole.alphabet)
        return super().read(params, data)

    def read_data(self, data: Any, fitted: Observed | None = None) -> Observed:
        data = as_observed(data)
        if fitted is None:
            return data.without_weightless_symbols() if isinstance(data, Sequences) else data
        if isinstance(data, Sequences) and isinstance(fitted, Sequences):
            return data.without_covariates().like(fitted.without_covariates())
        return data.with_alphabet(fitted.alphabet)

    def layout(self, data: Observed) -> Layout:
        earlier = [f"cluster_{lag}_back" for lag in range(self.order - 1, 0, -1)]
        axes = (*earlier, "cluster", "next_cluster")[: self.order + 1]
        dims = {"assignment": ("symbol",), "transition": axes}
        return Layout(
            dims | ({"within": ("symbol",)} if self.degree_corrected else {}),
            {"symbol": list(data.alphabet)} | dict.fromkeys(axes, range(self.n_clusters)),
            dict.fromkeys(axes, "cluster"),
            discrete=frozenset({"assignment"}),
            limits={"transition": UNIT_INTERVAL, "within": UNIT_INTERVAL},
        )

    def read_params(self, params: ParamsLike, data: Observed) -> Params:
        """Check parameters. Given only an ``assignment``, estimate the rest from the data."""
        layout = self.layout(data)
        labels = layout.read_one("assignment", _assignment_in(params))
        require(
            "assignment",
            labels,
            np.isin(labels, range(self.n_clusters)),
            f"from 0 to {self.n_clusters - 1}",
        )
        assignment = labels.astype(np.int64)
        if not (sizes := np.bincount(assignment, minlength=self.n_clusters)).all():
            raise ValueError(f"Parameter 'assignment' leaves cluster {sizes.argmin()} empty.")
        if "transition" not in params:
            return self.estimate(assignment, data)
        values: dict[str, Any] = layout.read(params) | {"assignment": assignment}
        values["transition"] = probability_rows("transition", values["transition"])
        if self.degree_corrected:
            within, sums = values["within"], np.bincount(assignment, values["within"])[assignment]
            require(
                "within",
                within,
                (within >= 0) & (np.abs(sums - 1) < 5e-3),
                "probabilities that sum to 1 in each cluster",
            )
            values["within"] = within / sums
        return values

    def check_estimable(self, data: Observed) -> None:
        if self.n_clusters > len(data.alphabet):
            raise ValueError(
                f"n_clusters is {self.n_clusters}, but there are only {len(data.alphabet)} symbols."
            )
        require_memory(
            100 * len(data.alphabet) * self.n_clusters,
            f"Finding {self.n_clusters:,} clusters of {len(data.alphabet):,} symbols",
            "Lower n_clusters, or leave out rare symbols.",
        )
        if not self.count_observations(data):
            raise ValueError(f"The data have no run of {max(self.order, 1) + 1} observed symbols.")

    def units(self, data: Observed) -> pd.Index:
        return data.alphabet.rename("symbol")

    def evaluate(self, params: Params, data: Observed) -> Evaluation:
        """Give a term for the arrivals at each symbol."""
        assignment, counts = assignment_of(params), data.transitions
        if self.order > 1:
            windows, weights = sequences_of(data).windows(self.order + 1)
            terms = np.bincount(
                windows[:, -1], weights * self.step_scores(params, windows), len(assignment)
            )
        else:
            arriving = count_by_cluster(counts, assignment, self.n_clusters)[1]
            chances = params["transition"][..., assignment] * self.within(params)
            terms = special.xlogy(arriving, chances).sum(axis=0)
        # Every symbol counts as one. Frequency only breaks ties between clusters of equal size.
        weights = 1 + counts.arrivals / (2 * counts.total + 1)
        clusters = Memberships(np.eye(self.n_clusters)[assignment], weights, name="cluster {}")
        return Evaluation(terms, {"cluster": clusters})

    def score_samples(self, params: Params, data: Observed) -> pd.Series:
        """Give a term for each sequence; counts have one for the arrivals at each symbol."""
        if not isinstance(data, Sequences):
            return super().score_samples(params, data)
        steps = ChainPredictor(self, params, data, data).one_step_log_prob(params)
        return pd.Series(np.add.reduceat(steps, data.bounds[:-1]), data.index)

    def criteria(self, params: Params, data: Observed, evaluation: Evaluation) -> dict[str, float]:
        """Charge the ICL for the assignment, which the BIC takes as given."""
        bic, n = super().criteria(params, data, evaluation)["bic"], len(data.alphabet)
        shares = np.bincount(assignment_of(params)) / n
        return {"bic": bic, "icl": bic + 2 * n * float(special.entr(shares).sum())}

    def scope(self, data: Observed) -> str:
        return f"the symbols after the first {max(self.order, 1)} (see seqzoo.bmc.orders)"

    def permute(self, params: Params, orders: Mapping[str, Ints], layout: Layout) -> Params:
        renumbered: Any = np.argsort(orders["cluster"])[assignment_of(params)]
        return layout.permute(params, orders) | {"assignment": renumbered}

    def membership_table(self, probabilities: Floats, data: Observed) -> pd.DataFrame:
        return pd.DataFrame(probabilities, self.units(data)).rename_axis(columns="cluster")

    def predictor(self, estimate: Params, fitted: Observed, data: Observed) -> Predictor[Any, Any]:
        kind: Any = ChainPredictor if isinstance(data, Sequences) else CountsPredictor
        return kind(self, estimate, fitted, data)

    def replicate(self, params: Params, data: Observed, rng: np.random.Generator) -> Observed:
        within = self.within(params)
        if not isinstance(data, Sequences):
            return draw_counts(params, within, data, rng)
        rows, weights = independent_cases(data.weights)
        template = data.take(rows, weights=weights)
        given = self.given_symbols(template)
        return template.with_codes(draw_symbols(params, within, template.bounds, rng, given=given))

    def resample(self, data: Observed, rng: np.random.Generator) -> Observed:
        return sequences_of(data).resampled(rng)

    def interior(self, params: Params, data: Observed) -> Params:
        inside = params | {"transition": 0.999 * params["transition"] + 0.001 / self.n_clusters}
        if self.degree_corrected:
            assignment = assignment_of(params)
            inside["within"] = (
                0.999 * params["within"] + 0.001 / np.bincount(assignment)[assignment]
            )
        return inside

    def count_parameters(self, data: Observed) -> int:
        """Count the free probabilities. As in the paper, the assignment is not counted."""
        k = self.n_clusters
        return int(k**self.order * (k - 1) + self.degree_corrected * (len(data.alphabet) - k))

    def count_observations(self, data: Observed) -> float:
        return float(self._arrivals(data).sum())

    def _arrivals(self, data: Observed) -> Floats:
        if self.order <= 1:
            return data.transitions.arrivals
        windows, weights = sequences_of(data).windows(self.order + 1)
        return np.bincount(windows[:, -1], weights, len(data.alphabet))


def _assignment_in(params: ParamsLike) -> Any:
    if not isinstance(params, Mapping) or np.ndim(params.get("assignment", 0)) != 1:
        raise ValueError("Parameters must be a mapping, such as fit.params, with an 'assignment'.")
    return params["assignment"]
