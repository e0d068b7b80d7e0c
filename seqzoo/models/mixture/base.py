"""What a categorical HMM and a mixture of them share: the first is a mixture of one."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from seqzoo.arguments import Seed, generator, listed, whole_number
from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import Sequences, shapes
from seqzoo.data.symbols import MISSING
from seqzoo.data.weights import independent_cases
from seqzoo.exceptions import warn
from seqzoo.kernels.panel.decoding import draw_all, simulate_all, smooth_all, viterbi_all
from seqzoo.kernels.panel.forward_backward import Mixture
from seqzoo.memory import require_memory
from seqzoo.models.base import LabellingModel, Priors
from seqzoo.models.evaluation import Evaluation, Memberships
from seqzoo.models.mixture import packing
from seqzoo.models.mixture.component import Component
from seqzoo.models.parameters import (
    UNIT_INTERVAL,
    Layout,
    Params,
    ParamsLike,
    labels_along,
    probability_rows,
    require,
    terms_of,
)
from seqzoo.models.sizes import Size, read_lengths

if TYPE_CHECKING:
    import pymc as pm

# The share of each row that ``interior`` spreads evenly, and that makes any sequence decodable.
_INTERIOR, _DECODABLE = 2e-3, 1e-30
# Beyond this many, numbers that seldom recur are not symbols.
_MEASUREMENT = 200


class SymbolModel(LabellingModel[Sequences]):
    """One or several HMMs over a common alphabet.

    Where a method numbers hidden states across a mixture, cluster 0's states come first.
    """

    observed_name: ClassVar[str] = "symbols"

    @abstractmethod
    def components(self) -> list[Component]:
        """Describe each HMM."""

    @abstractmethod
    def cluster_prior(self, params: Params, design: Floats) -> Floats:
        """Give each cluster's probability (rows, clusters) for rows of the membership design."""

    def simulate(
        self,
        params: ParamsLike,
        size: Size,
        *,
        seed: Seed = None,
        covariates: Any = None,
        return_states: bool = False,
    ) -> Any:
        """Draw ``Sequences``, over the symbols that label ``params`` or else 0, 1, ...

        Parameters
        ----------
        params : mapping
        size : int, tuple or list
            The length of one sequence, a tuple (sequences, length), or a list of lengths.
        seed : int or Generator, optional
        covariates : table, optional
            A row per sequence, needed if ``params`` has ``coefficients``.
        return_states : bool
            Return a second value too: the truth behind ``Fit.predict``, as a Series.
        """
        lengths, emission = read_lengths(size), self._emission_in(params)
        labels = _symbols_of(emission)
        alphabet = range(np.shape(emission)[-1]) if labels is None else labels
        blank = Sequences.blank(lengths, alphabet, flat=np.ndim(size) == 0, covariates=covariates)
        checked, template = self.read(params, blank)
        data, states, clusters = self._draw(checked, template, generator(seed))
        return (data, self._truth(data, states, clusters)) if return_states else data

    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model, with paths and memberships summed out.

        ``priors`` replaces defaults by name, as in ``{"emission": pm.Dirichlet.dist(a)}``;
        ``seqzoo.models.mixture.graph`` lists them.
        """
        data = self.read_data(data)
        self.check_estimable(data)
        from seqzoo.models.mixture.graph import build  # noqa: PLC0415 (PyMC is slow to import)

        return build(self, data, priors)

    def viterbi(self, params: ParamsLike, data: Any) -> pd.Series:
        """Give each sequence's likeliest path, jointly with its cluster in a mixture."""
        checked, data = self.read(params, data)
        return pd.Series(self.likeliest_paths(checked, data)[0], data.cell_index, name="state")

    def state_probabilities(self, params: ParamsLike, data: Any) -> pd.DataFrame:
        """Give the probability of each hidden state at each step, given the whole sequence."""
        checked, data = self.read(params, data)
        occupancies, _, shares = self._smooth(self.decodable(checked, data), data)
        rows, shares = distinct_cells(data), np.repeat(shares, data.lengths, axis=0)
        joint = [occupancy[rows] * shares[:, [k]] for k, occupancy in enumerate(occupancies)]
        return pd.DataFrame(np.hstack(joint), data.cell_index).rename_axis(columns="state")

    def draw_paths(
        self, params: ParamsLike, data: Any, n: int = 1, *, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw hidden paths given the data: a row per step and a column per draw."""
        n, rng = whole_number("n", n), generator(seed)
        checked, data = self.read(params, data)
        checked = self.decodable(checked, data)
        below = self._smooth(checked, data)[2].cumsum(axis=1)[:, None, :-1]
        clusters = (rng.random((len(data), n, 1)) >= below).sum(axis=2)
        codes = packing.kernel_codes(data, np.arange(len(data.codes)))
        states = draw_all(codes, data.bounds, self.mixture(checked, data), clusters, rng)
        states += np.repeat(self._first_states()[clusters], data.lengths, axis=0)
        return pd.DataFrame(states, data.cell_index).rename_axis(columns="draw")

    def hmms(self, params: Params) -> list[packing.Hmm]:
        """Give each HMM's three matrices."""
        return [
            (params[a], params[b], params[c]) for a, b, c in (x.names for x in self.components())
        ]

    def mixture(self, params: Params, data: Sequences) -> Mixture:
        """Give the parameters as the kernels take them."""
        prior = self.cluster_prior(params, packing.patterns(data)[0])
        return packing.as_mixture(self.hmms(params), prior)

    def masks(self, data: Sequences) -> dict[str, Bools]:
        """Give the entries of each HMM's matrices that may be positive."""
        each = [component.masks(len(data.alphabet)) for component in self.components()]
        return {name: mask for masks in each for name, mask in masks.items()}

    def decodable(self, params: Params, data: Sequences) -> Params:
        """Lift zeros just enough to decode sequences that the parameters cannot produce."""
        if all(params[name].all() for name in self.masks(data)):
            return params
        impossible = np.isneginf(self.evaluate(params, data).log_likelihood)
        if not impossible.any():
            return params
        if (counted := impossible & (data.weights > 0)).any():
            warn(
                f"The parameters cannot produce sequence {listed(data.index[counted])}. It is "
                "decoded with as few impossible steps as there can be."
            )
        return params | {name: params[name] + _DECODABLE for name in self.masks(data)}

    def read(self, params: ParamsLike, data: Any) -> tuple[Params, Sequences]:
        data = self.read_data(data)
        emission = self._emission_in(params)
        symbols, numbered = _symbols_of(emission), range(np.shape(emission)[-1])
        if symbols is not None:
            data = data.with_alphabet(symbols)
        elif len(data.alphabet) < len(numbered):
            if 0 not in data.alphabet or not data.alphabet.isin(numbered).all():
                raise ValueError(
                    f"The emission matrix has {len(numbered)} columns, but the data have only the "
                    f"symbols {listed(data.alphabet)}. List them all in Sequences(alphabet=...)."
                )
            data = data.with_alphabet(numbered)
        if terms := terms_of(params, "coefficients", 0):
            data = data.for_terms(terms)
        return super().read(params, data)

    def read_data(self, data: Any, fitted: Sequences | None = None) -> Sequences:
        data = data if isinstance(data, Sequences) else Sequences(data)
        return data if fitted is None else data.like(fitted)

    def layout(self, data: Sequences) -> Layout:
        n_states = sum(component.n_states for component in self.components())
        require_memory(
            n_states * (400.0 * (n_states + len(data.alphabet)) + 32 * len(data.codes)),
            f"A model of {n_states:,} states and {len(data.alphabet):,} symbols, on these data,",
            "Use fewer states or symbols.",
        )
        dims: dict[str, tuple[str, ...]] = {}
        coords: dict[str, Any] = {}
        exchangeable = {}
        for component in self.components():
            dims |= component.dims
            for axis in component.dims[component.names[1]]:
                coords[axis], exchangeable[axis] = range(component.n_states), component.state
        coords["symbol"] = list(data.alphabet)
        return Layout(dims, coords, exchangeable, limits=dict.fromkeys(dims, UNIT_INTERVAL))

    def read_params(self, params: ParamsLike, data: Sequences) -> Params:
        values = self.layout(data).read(params)
        for name, mask in self.masks(data).items():
            require(name, values[name], mask | (values[name] == 0), "zero where it is not allowed")
            values[name] = probability_rows(name, values[name])
        return values

    def check_estimable(self, data: Sequences) -> None:
        if not self.count_observations(data):
            raise ValueError("Every cell of the sequences is missing or has weight zero.")
        n_symbols, n_cells = np.count_nonzero(symbol_counts(data)), (data.codes >= 0).sum()
        if data.alphabet.dtype.kind in "if" and n_symbols > max(_MEASUREMENT, n_cells / 3):
            raise ValueError(
                f"The sequences hold {n_symbols:,} distinct numbers in {n_cells:,} cells, and look "
                "like a continuous measurement or an id. Bin them with pandas.cut, or use "
                "seqzoo.HiddenMarkov with a continuous emission."
            )
        if any(component.allowed for component in self.components()):
            even = self.interior(self.even_params(data), data)
            impossible = np.isneginf(self.evaluate(even, data).terms)
            if impossible.any():
                raise ValueError(
                    f"allowed rules out sequence {listed(data.index[impossible])} whatever the "
                    "parameters. Allow more, or give those sequences weight zero."
                )

    def even_params(self, data: Sequences) -> Params:
        """Give parameters under which everything allowed is equally likely."""
        masks = self.masks(data)
        return {name: mask / mask.sum(axis=-1, keepdims=True) for name, mask in masks.items()}

    def units(self, data: Sequences) -> pd.Index:
        return data.index.to_flat_index().rename("sequence")

    def replicate(self, params: Params, data: Sequences, rng: np.random.Generator) -> Sequences:
        rows, weights = independent_cases(data.weights)
        template = data if (data.weights == 1).all() else data.take(rows, weights=weights)
        return self._draw(params, template, rng)[0]

    def resample(self, data: Sequences, rng: np.random.Generator) -> Sequences:
        return data.resampled(rng)

    def interior(self, params: Params, data: Sequences) -> Params:
        even = self.even_params(data)
        return {
            name: (1 - _INTERIOR) * value + _INTERIOR * even[name] for name, value in params.items()
        }

    def restart(self, params: Params, data: Sequences) -> Params:
        """Keep exact zeros, which came from ``init``: EM itself never reaches zero."""
        inside = self.interior(params, data)
        for name in self.masks(data):
            kept = inside[name] * (params[name] > 0)
            inside[name] = kept / kept.sum(axis=-1, keepdims=True)
        return inside

    def count_parameters(self, data: Sequences) -> int:
        """Count the free probabilities. A symbol that never occurs has none."""
        masks, seen = self.masks(data), symbol_counts(data) > 0
        for component in self.components():
            masks[component.names[2]] &= seen
        return int(sum(np.maximum(mask.sum(axis=-1) - 1, 0).sum() for mask in masks.values()))

    def count_observations(self, data: Sequences) -> float:
        return float(symbol_counts(data).sum())

    def _smooth(self, params: Params, data: Sequences) -> tuple[list[Floats], Floats, Floats]:
        """Give state probabilities by cluster for the distinct cells.

        Also gives every sequence's log-likelihood and membership probabilities.
        """
        mixture, distinct = self.mixture(params, data), data.distinct
        codes = packing.kernel_codes(data, distinct.cells)
        smoothed = [
            smooth_all(codes, distinct.bounds, mixture, k) for k in range(len(mixture.sizes))
        ]
        joint = _with_prior([scores for _, scores in smoothed], mixture, data)
        log_likelihood = special.logsumexp(joint, axis=1)
        shares = np.exp(joint - np.nan_to_num(log_likelihood, neginf=0)[:, None])
        return [occupancy for occupancy, _ in smoothed], log_likelihood, shares

    def _evaluate(self, params: Params, data: Sequences) -> tuple[Evaluation, Floats]:
        """Give the evaluation with the memberships of states, and then those of clusters."""
        occupancies, log_likelihood, shares = self._smooth(params, data)
        distinct, memberships = data.distinct, {}
        for k, component in enumerate(self.components()):
            weights = np.bincount(distinct.inverse, data.weights * shares[:, k])
            memberships[component.state] = Memberships(
                occupancies[k],
                np.repeat(weights, np.diff(distinct.bounds)),
                kinds=range(component.n_states) if component.allowed else None,
                name=f"state {{}} of cluster {k}" if component.suffix else "state {}",
            )
        return Evaluation(log_likelihood, memberships, data.weights), shares

    def likeliest_paths(self, params: Params, data: Sequences) -> tuple[Ints, Ints]:
        """Give the states and the clusters of the likeliest paths."""
        mixture, distinct = self.mixture(self.decodable(params, data), data), data.distinct
        codes = packing.kernel_codes(data, distinct.cells)
        paths = [viterbi_all(codes, distinct.bounds, mixture, k) for k in range(len(mixture.sizes))]
        clusters = _with_prior([scores for _, scores in paths], mixture, data).argmax(axis=1)
        states = np.array([path for path, _ in paths]) + self._first_states()[:, None]
        return states[np.repeat(clusters, data.lengths), distinct_cells(data)], clusters

    def _first_states(self) -> Ints:
        return np.cumsum([0, *(component.n_states for component in self.components()[:-1])])

    def _draw(
        self, params: Params, data: Sequences, rng: np.random.Generator
    ) -> tuple[Sequences, Ints, Ints]:
        uniforms, pattern = rng.random((len(data.codes), 3)), packing.patterns(data)[1]
        codes, states, clusters = simulate_all(
            uniforms, self.mixture(params, data), data.bounds, pattern
        )
        return data.with_codes(codes), states, clusters

    @abstractmethod
    def _truth(self, data: Sequences, states: Ints, clusters: Ints) -> pd.Series:
        """Label the simulated values of what ``predict`` decodes."""

    def _emission_in(self, params: ParamsLike) -> Any:
        name = self.components()[0].names[2]
        if not isinstance(params, Mapping) or np.ndim(params.get(name, 0)) != 2:
            raise ValueError(
                f"Parameters must be a mapping, such as fit.params, with a matrix {name!r}."
            )
        return params[name]


def _symbols_of(emission: Any) -> pd.Index | None:
    if isinstance(emission, xr.DataArray):
        return emission.indexes.get("symbol")
    return labels_along(emission, 1)


def symbol_counts(data: Sequences) -> Floats:
    """Count each symbol, with the case weights."""
    seen = data.codes != MISSING
    weights = np.repeat(data.weights, data.lengths)
    return np.bincount(data.codes[seen], weights[seen], len(data.alphabet))


def distinct_cells(data: Sequences) -> Ints:
    """Give each cell's position among the cells of the distinct sequences."""
    starts = data.distinct.bounds[data.distinct.inverse]
    return np.repeat(starts, data.lengths) + shapes.positions_within(data.lengths)


def _with_prior(scores: list[Floats], mixture: Mixture, data: Sequences) -> Floats:
    """Add each sequence's log prior to its scores, which are by cluster and distinct sequence."""
    with np.errstate(divide="ignore"):
        log_prior = np.log(mixture.prior)[packing.patterns(data)[1]]
    return np.column_stack(scores)[data.distinct.inverse] + log_prior
