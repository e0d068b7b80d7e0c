"""The specification of the HMM on variable blocks, with its likelihood and simulation."""

import numbers
import os
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, listed, non_negative, one_of, shown, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points, tables
from seqzoo.data.container import is_dask, require_in_memory
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.data.weights import independent_cases, resampled
from seqzoo.kernels.blocks.simulation import simulate
from seqzoo.kernels.blocks.tiles import STATE
from seqzoo.memory import require_memory
from seqzoo.models.base import Model, Priors
from seqzoo.models.blocks.clusters import Ascent, ModalClusters
from seqzoo.models.blocks.evaluation import evaluate
from seqzoo.models.blocks.predictive import BlocksPredictor
from seqzoo.models.blocks.structure import Structure, transition_name
from seqzoo.models.evaluation import Evaluation
from seqzoo.models.parameters import (
    UNIT_INTERVAL,
    Layout,
    Params,
    ParamsLike,
    probability_rows,
    require,
)

if TYPE_CHECKING:
    import pymc as pm

_INTERIOR = 1e-3


@dataclass(frozen=True)
class VariableBlockHMM(Model[Points]):
    """A Gaussian mixture for each block of variables, with a Markov chain from block to block.

    A row's first block is in state ``k`` with probability ``initial[k]``, and block ``t`` follows
    block ``t - 1`` by ``transition_t``. Given its state, block ``t`` is normal with
    ``mean_t[k]`` and ``covariance_t[k]``. One block is an ordinary Gaussian mixture.

    Parameters
    ----------
    blocks : sequence of sequences
        The names or positions of each block's columns, in any order. Other columns play no part,
        and may hold text or gaps if the blocks name columns of a DataFrame.
    n_states : int or sequence of int
        The number of states of each block.
    covariance : {"full", "diagonal"}
    min_variance : float
        In every direction, EM keeps a state's variance above this share of its block's pooled
        variance. Without a bound, the likelihood has no maximum.

    References
    ----------
    Lin and Li (2017), Clustering with hidden Markov model on variable blocks. JMLR 18(110).

    Examples
    --------
    >>> VariableBlockHMM([["CD3", "CD19"], ["CD4", "CD8"]], [3, 4])
    VariableBlockHMM([['CD3', 'CD19'], ['CD4', 'CD8']], [3, 4])
    """

    blocks: Sequence[Sequence[Hashable]]
    n_states: Any
    _: KW_ONLY
    covariance: str = "full"
    min_variance: float = 1e-3

    observed_name: ClassVar[str] = "points"

    def __post_init__(self) -> None:
        blocks = _read_blocks(self.blocks)
        counts = [self.n_states] * len(blocks) if np.ndim(self.n_states) == 0 else self.n_states
        if len(counts) != len(blocks):
            raise ValueError(f"n_states has {len(counts)} entries for {len(blocks)} blocks.")
        kind = "diagonal" if self.covariance == "diag" else self.covariance
        vars(self).update(
            blocks=blocks,
            n_states=tuple(whole_number("n_states", count) for count in counts),
            covariance=one_of("covariance", kind, ("full", "diagonal")),
            min_variance=non_negative("min_variance", self.min_variance),
        )

    def __repr__(self) -> str:
        kind = "" if self.covariance == "full" else ", covariance='diagonal'"
        if (n_columns := sum(map(len, self.blocks))) > 16:
            size = f"{len(self.blocks)} blocks of {n_columns} columns"
            return f"VariableBlockHMM({size}, states {listed(self.n_states)}{kind})"
        return f"VariableBlockHMM({list(map(list, self.blocks))}, {list(self.n_states)}{kind})"

    def simulate(
        self, params: ParamsLike, size: int, *, seed: Seed = None, return_states: bool = False
    ) -> Any:
        """Draw ``size`` rows as ``Points``; with ``return_states``, a table of states too.

        Named columns come in the order of the blocks.
        """
        size, entries = whole_number("size", size), [e for block in self.blocks for e in block]
        by_name = list(getattr(params, "indexes", {}).get("variable_0", []))
        if all(isinstance(e, int) for e in entries) and by_name != list(map(str, self.blocks[0])):
            if set(entries) != set(range(len(entries))):
                raise ValueError("blocks must cover every position from 0 on, to simulate a table.")
            blank = Points(
                pd.DataFrame(np.zeros((1, len(entries))), columns=self._names_in(params))
            )
        else:
            blank = Points(pd.DataFrame(np.zeros((1, len(entries))), columns=entries))
        data, states = self._draw(
            self.read_params(params, blank), blank, np.ones(size), generator(seed)
        )
        return (data, pd.DataFrame(states).rename_axis(columns="block")) if return_states else data

    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model, with the chain of states summed out.

        ``priors`` replaces defaults by name; ``seqzoo.models.blocks.graph`` lists them.
        """
        require_in_memory(data, "The posterior")
        data = self.read_data(data)
        self.check_estimable(data)
        from seqzoo.models.blocks.graph import build  # noqa: PLC0415 (PyMC is slow to import)

        return build(self.layout(data), self.structure(data), data, priors)

    def viterbi(self, params: ParamsLike, data: Any) -> pd.DataFrame:
        """Give each row's likeliest states, a column per block."""
        require_in_memory(data, "viterbi")
        checked, data = self.read(params, data)
        structure = self.structure(data)
        paths = structure.viterbi(structure.factorise(checked), data.values)
        return pd.DataFrame(paths, data.index).rename_axis(columns="block")

    def structure(self, data: Points) -> Structure:
        """Find the blocks' columns in a table."""
        positions = _locate([entry for block in self.blocks for entry in block], data.columns)
        edges = np.cumsum([len(block) for block in self.blocks])[:-1]
        return Structure(np.split(positions, edges), self.n_states, self.covariance == "full")

    def read_data(self, data: Any, fitted: Points | None = None) -> Any:
        entries = [entry for block in self.blocks for entry in block]
        by_name = all(isinstance(entry, str) for entry in entries)
        if is_dask(data) or isinstance(data, str | os.PathLike):
            named = by_name and (not is_dask(data) or hasattr(data, "columns"))
            data = PartitionedPoints(data, columns=entries if named and fitted is None else None)
        if isinstance(data, pd.DataFrame) and data.columns.is_unique:
            if fitted is not None and fitted.named and tables.has_names(data):
                data = tables.match_columns("values", data, list(fitted.columns), by_name=True)
            elif by_name:
                data = data.iloc[:, np.sort(_locate(entries, data.columns))]
        data = data if isinstance(data, Points | PartitionedPoints) else Points(data)
        return data if fitted is None else data.like(fitted)

    def layout(self, data: Points) -> Layout:
        dims: dict[str, tuple[str, ...]] = {}
        coords: dict[str, Any] = {}
        for t, block in enumerate(self.structure(data).blocks):
            state, variable, other = f"state_{t}", f"variable_{t}", f"other_variable_{t}"
            dims[transition_name(t)] = (f"state_{t - 1}", state) if t else (state,)
            dims[f"mean_{t}"], dims[f"covariance_{t}"] = (state, variable), (state, variable, other)
            coords[state] = range(self.n_states[t])
            coords[variable] = coords[other] = [str(data.columns[j]) for j in block]
        states = {dim: dim for dim in coords if dim.startswith("state")}
        limits = {transition_name(t): UNIT_INTERVAL for t in range(len(self.blocks))}
        return Layout(dims, coords, states, limits=limits)

    def read_params(self, params: ParamsLike, data: Points) -> Params:
        values = self.layout(data).read(params)
        for t in range(len(self.blocks)):
            values[transition_name(t)] = probability_rows(
                transition_name(t), values[transition_name(t)]
            )
            name = f"covariance_{t}"
            matrices, variances = values[name], values[name].diagonal(0, 1, 2)
            require(name, variances, variances > 0, "positive on its diagonal")
            scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
            require(name, matrices, np.abs(matrices - matrices.mT) < 1e-8 * scale, "symmetric")
            if self.covariance == "diagonal":
                require(
                    name,
                    matrices,
                    (matrices == 0) | np.eye(variances.shape[1], dtype=bool),
                    "diagonal",
                )
        structure = self.structure(data)
        for t, peaks in enumerate(structure.parts(structure.factorise(values).log_peaks, STATE)):
            if np.isnan(peaks).any():
                raise ValueError(
                    f"covariance_{t}[{np.isnan(peaks).argmax()}] is not positive definite."
                )
        return values

    def check_estimable(self, data: Points) -> None:
        data = getattr(data, "overview", data)
        structure, counted = self.structure(data), np.flatnonzero(data.weights)
        if len(constant := structure.columns[data.moments[1][structure.columns] == 0]):
            raise ValueError(
                f"values: column {listed(data.columns[constant])} is constant, so it has no "
                "variance to estimate. Leave it out of the blocks."
            )
        if len(counted) < max(self.n_states):
            raise ValueError(
                f"n_states asks for {max(self.n_states)} states, but there are only "
                f"{len(counted)} rows."
            )
        require_memory(
            400.0
            * sum(m * (len(b) ** 2 + m) for m, b in zip(self.n_states, self.blocks, strict=True)),
            f"A block of {max(map(len, self.blocks)):,} columns or {max(self.n_states):,} states",
            "Use smaller blocks or fewer states.",
        )
        sample = data.values[counted[:: 1 + len(counted) // 20_000]]
        for t, block in enumerate(structure.blocks if structure.full else []):
            if len(counted) <= len(block):
                raise ValueError(
                    f"Block {t} has {len(block)} columns but there are only {len(counted)} rows. "
                    'Use smaller blocks, or covariance="diagonal".'
                )
            varying = block[np.ptp(sample[:, block], axis=0) > 0]
            if found := tables.dependent_column(sample[:, varying].astype(float)):
                names = data.columns[varying]
                raise ValueError(
                    f"values: column {shown(names[found[0]])} is a copy or a linear combination of "
                    f"{listed(names[found[1]])}, so block {t} is singular. Leave one out."
                )

    def units(self, data: Points) -> pd.Index:
        if isinstance(data, PartitionedPoints):
            return pd.Index(np.flatnonzero(data.lengths), name="partition")
        return data.index.to_flat_index().rename("row")

    def evaluate(self, params: Params, data: Points) -> Evaluation:
        return evaluate(self.structure(data), params, data)

    def criteria(self, params: Params, data: Points, evaluation: Evaluation) -> dict[str, float]:
        """Charge the ICL for the entropy of every block's states."""
        bic = super().criteria(params, data, evaluation)["bic"]
        entropy = sum(own.totals.entropy for own in evaluation.memberships.values())
        return {"bic": bic, "icl": bic + 2 * entropy}

    def scope(self, data: Points) -> str:
        return f"the columns {sorted(map(str, data.columns[self.structure(data).columns]))}"

    def decoder(self, params: Params, data: Points) -> ModalClusters:
        return ModalClusters.find(self, params, data, Ascent())

    def predictor(self, estimate: Params, fitted: Points, data: Points) -> BlocksPredictor:
        require_in_memory(fitted, "This")
        require_in_memory(data, "This")
        return BlocksPredictor(self, estimate, fitted, data)

    def replicate(self, params: Params, data: Points, rng: np.random.Generator) -> Points:
        return self._draw(params, data, independent_cases(data.weights)[1], rng)[0]

    def resample(self, data: Points, rng: np.random.Generator) -> Points:
        return data.with_weights(resampled(data.weights, rng))

    def interior(self, params: Params, data: Points) -> Params:
        transitions = {transition_name(t): _INTERIOR / m for t, m in enumerate(self.n_states)}
        return params | {
            name: (1 - _INTERIOR) * params[name] + even for name, even in transitions.items()
        }

    def count_parameters(self, data: Points) -> int:
        d, m = np.array([len(block) for block in self.blocks]), np.array(self.n_states)
        covariances = d * (d + 1) // 2 if self.covariance == "full" else d
        return int(m @ (d + covariances) + np.r_[1, m[:-1]] @ (m - 1))

    def count_observations(self, data: Points) -> float:
        return float(data.weights.sum())

    def _draw(
        self, params: Params, like: Points, weights: Floats, rng: np.random.Generator
    ) -> tuple[Points, Ints]:
        """Draw a row for each weight. Columns outside the blocks are zero."""
        structure = self.structure(like)
        packed = structure.pack(params)
        values = np.zeros((len(weights), len(like.columns)), like.values.dtype)
        states = np.empty((len(weights), len(self.blocks)), np.int64)
        for rows in structure.chunks(len(weights)):
            count = rows.stop - rows.start
            noise = (
                rng.standard_normal((count, len(structure.columns))),
                rng.random((count, len(self.blocks))),
            )
            values[rows, structure.columns], states[rows] = simulate(
                *noise, *packed, *structure.shape
            )
        return like.with_values(values, weights), states

    def _names_in(self, params: ParamsLike) -> list[str] | None:
        """Give the names of the columns by position, if the parameters carry them."""
        labels = getattr(params, "indexes", {})
        if "variable_0" not in labels:
            return None
        names = {
            j: name
            for t, b in enumerate(self.blocks)
            for j, name in zip(b, labels[f"variable_{t}"], strict=False)
        }
        return [names[j] for j in range(len(names))]


def _read_blocks(blocks: Any) -> tuple[tuple[Hashable, ...], ...]:
    listing = list(blocks) if pd.api.types.is_list_like(blocks) else []
    if not listing or not all(pd.api.types.is_list_like(b) and len(b) for b in listing):
        raise ValueError(
            'blocks must be a list of lists of columns, such as [["a", "b"], ["c"]], with no '
            "block empty."
        )
    plain = tuple(
        tuple(int(e) if isinstance(e, numbers.Integral) else e for e in b) for b in listing
    )
    entries = pd.Index([entry for block in plain for entry in block], tupleize_cols=False)
    if entries.has_duplicates:
        raise ValueError(
            f"blocks overlap: {listed(entries[entries.duplicated()])} is in two places."
        )
    return plain


def _locate(entries: Sequence[Hashable], columns: pd.Index) -> Ints:
    """Find columns by name, or by position where a whole number is not a name."""
    by_name = {name: j for j, name in enumerate(columns.tolist())}
    if not all(entry in by_name for entry in entries):
        by_name |= {j: j for j in range(len(columns))}
    if absent := [entry for entry in entries if entry not in by_name]:
        raise ValueError(
            f"blocks name the column {listed(absent)}, but the data have the {len(columns)} "
            f"columns {listed(columns, most=20)}."
        )
    positions = pd.Index([by_name[entry] for entry in entries])
    if len(twice := columns[positions[positions.duplicated()]]):
        raise ValueError(f"blocks overlap: {listed(twice)} is in two places.")
    return positions.to_numpy(np.int64, copy=True)
