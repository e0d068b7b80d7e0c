"""``Channel``: one family, on some columns of one data set.

A channel's parameters take three forms. The *public* ones carry its prefix, and a shared one has no
axis of states. Its *own* have no prefix, and all have that axis. The *natural* ones are what the
family takes: the regression has become a location, and each has an axis of steps as well.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import tables
from seqzoo.data.covariates import check_identifiable
from seqzoo.data.formulas import INTERCEPT, Regressors
from seqzoo.data.steps import Steps, wrap
from seqzoo.models.hmm.emissions.base import Emission
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.locations import Location, location_of
from seqzoo.models.intervals import Probability
from seqzoo.models.parameters import Parameter, Params
from seqzoo.models.supports import Real

ZERO_MASS = "zero_mass"


class Assignment(NamedTuple):
    """A family, the positions of its columns, and the prefix of its parameters' names."""

    emission: Emission
    columns: tuple[int, ...]
    prefix: str


class Channel:
    """The steps are in ``order``, with the series end to end.

    Attributes
    ----------
    cells : (T, columns) array
        The data.
    is_used : (T,) mask
        The steps that enter the likelihood. ``rows`` selects them.
    values : array
        What the family gets of those. Any zero outside its domain is replaced.
    zeros : mask or None
        Those of them that are zero, if there is a mass there.
    """

    def __init__(
        self, assignment: Assignment, data: Steps, order: Ints, counts: Bools, depth: int
    ) -> None:
        """Use the steps that ``counts`` marks, if ``depth`` earlier values of each are known."""
        self.emission, self.columns, self.prefix = assignment
        emission, positions = self.emission, list(self.columns)
        self.labels = [data.columns[j] for j in positions]
        levels = data.levels(positions[0])
        self.categories = [] if levels is None else list(levels)
        self.cells = data.values[:, positions][order]
        _check_domain(emission, data, positions)

        past = np.empty((depth, *self.cells.shape))
        for lag in range(depth):
            past[lag] = data.lagged(lag + 1)[:, positions][order]
        self.has_past = counts & ~np.isnan(past).any(axis=(0, 2))
        self.is_used = self.has_past & ~np.isnan(self.cells).all(axis=1)
        self.rows: Any = slice(None) if self.is_used.all() else np.flatnonzero(self.is_used)

        self.regressors = Regressors.intercept(0)
        self.all_inputs: tuple[Floats, ...] = ()
        if emission.has_regression:
            self.regressors = _regressors(emission, data, order, self.is_used)
        self.zeros = self.cells[self.rows, 0] == 0 if emission.zero_mass else None
        self.values = tables.frozen(self.as_values(self.cells[self.rows]))
        if self.location is not None:
            self.all_inputs = self.location.inputs(self.regressors.values, past[: emission.lags])
        self.inputs = self.inputs_at(self.rows)

    def as_values(self, cells: Floats) -> Floats:
        """Put rows of cells in the form that the family takes."""
        domain = self.emission.domain
        values = np.array(cells if self.emission.axis else cells[:, 0], order="C")
        if self.emission.zero_mass and not domain.is_discrete:
            others = values[(values != 0) & ~np.isnan(values)]
            values[values == 0] = others[0] if len(others) else domain.neutral
        return wrap(values) if domain is Domain.CIRCLE else values

    def inputs_at(self, rows: Any) -> tuple[Floats, ...]:
        """Give the regression's inputs at some steps."""
        return tuple(np.ascontiguousarray(part[..., rows]) for part in self.all_inputs)

    # Parameters

    @functools.cached_property
    def family_parameters(self) -> dict[str, Parameter]:
        """Describe the family's parameters, with a real location in the data's units."""
        emission = self.emission
        parameters = emission.described_parameters()
        name = emission.location
        if name and emission.domain is Domain.REAL and isinstance(parameters[name].support, Real):
            parameters[name] = parameters[name]._replace(support=Real(unit=self.spread))
        return parameters

    @functools.cached_property
    def spread(self) -> Floats:
        """Give each column's standard deviation, or one if it has none."""
        sds = np.ma.masked_invalid(self.values).std(axis=0) if len(self.values) else 1.0
        return np.where(np.ma.filled(sds, 0.0) > 0, sds, 1.0)

    @functools.cached_property
    def location(self) -> Location | None:
        """Give the regression, if there is one."""
        emission = self.emission
        if not emission.has_regression or emission.location is None:
            return None
        parameter = self.family_parameters[emission.location]
        names = list(map(str, self.labels))
        return location_of(emission, parameter, self.regressors.terms, names, self.categories)

    @functools.cached_property
    def own_parameters(self) -> dict[str, Parameter]:
        """Describe the parameters, without prefixes or their axis of states."""
        parameters: dict[str, Parameter] = {}
        for name, parameter in self.family_parameters.items():
            if self.location is not None and name == self.location.name:
                parameters |= self.location.parameters(self.inputs)
            else:
                parameters[name] = parameter
        if self.emission.zero_mass:
            parameters[ZERO_MASS] = Parameter((), Probability())
        terms = [] if self.location is None else self.location.terms
        options = [name for name in parameters if not name.endswith("_coef")] + terms
        if unknown := [name for name in self.emission.shared if name not in options]:
            raise ValueError(
                f"shared: {self.emission} has no parameter or term {listed(unknown)}. Choose from "
                f"{listed(options, most=20)}."
            )
        if len(set(terms)) < len(terms):
            raise ValueError(
                f"Two of the terms {listed(terms)} have one name. Rename the covariate."
            )
        return parameters

    @functools.cached_property
    def shared(self) -> list[str]:
        """Name the own parameters that are the same in all states."""
        return [name for name in self.own_parameters if name in self.emission.shared]

    def parameters(self) -> dict[str, Parameter]:
        """Describe the public parameters."""
        return {
            self.prefix + name: Parameter(
                ("state",) * (name not in self.shared) + tuple(self.prefix + dim for dim in dims),
                support,
            )
            for name, (dims, support) in self.own_parameters.items()
        }

    def coords(self) -> dict[str, Sequence[Any]]:
        """Label their axes."""
        names = list(map(str, self.labels))
        coords = {} if self.location is None else dict(self.location.coords)
        for dims, _ in self.family_parameters.values():
            coords |= {dim: self.categories if dim == "category" else names for dim in dims}
        return {self.prefix + dim: labels for dim, labels in coords.items()}

    def own(self, params: Any, n_states: int, xp: ModuleType = np) -> Any:
        """Take the channel's own parameters from the public ones."""
        own = {name: params[self.prefix + name] for name in self.own_parameters}
        return own | {name: xp.repeat(own[name][None], n_states, axis=0) for name in self.shared}

    def public(self, own: Params) -> Params:
        """Undo that."""
        return {
            self.prefix + name: np.array(value[0]) if name in self.shared else value
            for name, value in own.items()
        }

    def natural(self, own: Any, inputs: Any, xp: ModuleType = np) -> Any:
        """Give the family's parameters, at the steps of some inputs."""
        if self.location is None:
            return {name: own[name][:, None] for name in self.family_parameters}
        others = {n: own[n][:, None] for n in self.family_parameters if n != self.location.name}
        return {self.location.name: self.location.value(own, inputs, xp)} | others

    # The likelihood

    def log_density(self, own: Params) -> Floats:
        """Give the log density of each step that is used (K, rows)."""
        log_density = self.emission.log_density(self.values, self.natural(own, self.inputs))
        if self.zeros is None:
            return log_density
        mass = own[ZERO_MASS][:, None]
        log_density = log_density + np.log1p(-mass)
        from_family = log_density[:, self.zeros] if self.emission.domain.is_discrete else -np.inf
        log_density[:, self.zeros] = np.logaddexp(from_family, np.log(mass))
        return log_density

    def check_estimable(self, argument: str) -> None:
        """Refuse a channel that cannot determine its parameters."""
        cells = self.cells[self.rows]
        if self.zeros is not None and not self.emission.domain.is_discrete and cells.any():
            cells = cells[~self.zeros]
        for name, column in zip(self.labels, cells.T, strict=True):
            seen = column[~np.isnan(column)]
            if not len(seen) or np.ptp(seen) == 0:
                fault = "is constant" if len(seen) else "is missing throughout"
                if len(cells) < len(self.values):
                    fault += " but for its zeros"
                elif not len(seen) and not np.isnan(self.cells[:, self.labels.index(name)]).all():
                    fault = "has no value whose lags are all known"
                raise ValueError(
                    f"{argument}: column {shown(name)} {fault}, so its distribution cannot be "
                    "estimated. Check the sensor and the column that you selected."
                )
        if self.emission.axis and self.emission.domain is Domain.REAL:
            self._refuse_collinear_columns(argument)
        if self.location is not None and self.location.terms:
            self._refuse_collinear_terms(self.location.terms)

    def _refuse_collinear_columns(self, argument: str) -> None:
        complete = self.values[~np.isnan(self.values).any(axis=1)]
        is_full = getattr(self.emission, "covariance", None) == "full"
        varies = len(complete) > complete.shape[1] and np.ptp(complete, axis=0).all()
        if is_full and varies and (collinear := tables.dependent_column(complete)):
            dependent, earlier = collinear
            raise ValueError(
                f"{argument}: column {shown(self.labels[dependent])} is a copy or a linear "
                f"combination of {listed([self.labels[i] for i in earlier])}. Leave one out."
            )

    def _refuse_collinear_terms(self, terms: list[str]) -> None:
        matrix = self.inputs[0].T
        if self.regressors.terms[0] == INTERCEPT:
            n_skipped = int(terms[0] == INTERCEPT)
            # A flag for lags that are zero is idle, and harmless, in data that have none.
            kept = [j for j, term in enumerate(terms) if matrix[:, j].any() or term[-2:] != "=0"]
            check_identifiable(matrix[:, kept[n_skipped:]], [terms[j] for j in kept[n_skipped:]])
        elif np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=0).clip(1e-300)) < len(terms):
            raise ValueError(f"The terms {listed(terms)} are collinear. Leave one out.")


def _check_domain(emission: Emission, data: Steps, positions: list[int]) -> None:
    values = data.values[:, positions]
    valid = (
        np.isnan(values) | emission.domain.contains(values) | (emission.zero_mass & (values == 0))
    )
    if valid.all():
        return
    value = values[~valid][0]
    remedy = "Choose another family, or set the cell to NaN if it is missing."
    if value == 0:
        remedy = "For values that can be zero, pass zero_mass=True."
    elif emission.domain is Domain.CIRCLE:
        remedy = "Convert degrees with numpy.radians, and set a missing angle to NaN."
    raise ValueError(
        f"values: {tables.first_cell(data.to_frame().iloc[:, positions], ~valid)}, but "
        f"{type(emission).__name__} is for {emission.domain.value}. {remedy}"
    )


def _regressors(emission: Emission, data: Steps, order: Ints, is_used: Bools) -> Regressors:
    regressors = data.covariates.regressors(emission.formula)
    return complete_regressors(regressors, order, is_used, data, emission.formula)


def complete_regressors(
    regressors: Regressors, rows: Ints, is_needed: Bools, data: Steps, formula: str | None
) -> Regressors:
    """Take some rows of regressors. Refuse a gap where one is needed, and fill any other."""
    values = regressors.values[rows]
    gaps = np.isnan(values).any(axis=1)
    if (gaps & is_needed).any():
        raise ValueError(
            f"covariates: {data.covariates.first_gap(formula, rows[gaps & is_needed])}, where the "
            f"formula {formula!r} needs it. Fill the gaps, for example with .interpolate(), or "
            "drop those rows."
        )
    if gaps.any():
        values[gaps] = values[~gaps].mean(axis=0) if not gaps.all() else 0.0
    return Regressors(values, regressors.terms)
