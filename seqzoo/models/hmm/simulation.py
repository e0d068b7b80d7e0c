"""Drawing the values of a channel, given the states."""

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import shapes
from seqzoo.data.steps import wrap
from seqzoo.models.hmm.channel import ZERO_MASS, Channel
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.likelihood import Design
from seqzoo.models.parameters import Params


def simulate(design: Design, params: Params, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Draw values and states in the data's order. Steps that only supply lags keep their values."""
    states = design.chain.simulate(params, rng)
    n_columns = sum(len(channel.columns) for channel in design.channels)
    values = np.empty((len(states), n_columns))
    in_data_order = design.unstack(np.arange(len(states)))
    for channel in design.channels:
        own = channel.own(params, design.n_states)
        if channel.emission.lags:
            cells, covariates = _with_typical_values(channel), channel.regressors.values
            is_drawn = design.counts & (design.times >= channel.emission.lags)
            drawn = draw_onwards(channel, own, states, covariates, cells, is_drawn, rng)
            drawn = drawn[in_data_order]
        else:
            drawn = draw(channel, own, states[in_data_order], channel.inputs_at(in_data_order), rng)
        values[:, channel.columns] = drawn
    return values, states[in_data_order]


def draw(
    channel: Channel,
    own: Params,
    states: Ints,
    inputs: tuple[Floats, ...],
    rng: np.random.Generator,
) -> Floats:
    """Draw a row (n, columns) in each of some states, at the regression's inputs."""
    steps = np.arange(len(states))
    params = {
        name: value[states, steps if value.shape[1] > 1 else 0]
        for name, value in channel.natural(own, inputs).items()
    }
    values = np.asarray(channel.emission.draw(params, rng), float).reshape(len(states), -1)
    if channel.emission.zero_mass:
        values[rng.random(len(states)) < own[ZERO_MASS][states]] = 0.0
    return values


def draw_onwards(
    channel: Channel,
    own: Params,
    states: Ints,
    covariates: Floats,
    cells: Floats,
    is_drawn: Bools,
    rng: np.random.Generator,
) -> Floats:
    """Replace some rows of ``cells``, each given the rows before it."""
    emission, location = channel.emission, channel.location
    assert location is not None
    values = np.array(cells, order="C")
    if emission.is_additive and not emission.zero_mass:
        others = {
            n: own[n][states[is_drawn]] for n in channel.family_parameters if n != location.name
        }
        at_zero = np.zeros(values[is_drawn].shape if emission.axis else is_drawn.sum())
        noise = emission.draw({location.name: at_zero} | others, rng)
        values[is_drawn] = noise.reshape(len(noise), values.shape[1])
        location.add_past(own, covariates, states, values, is_drawn)
        return wrap(values) if emission.domain is Domain.CIRCLE else values

    # The first drawn step of every run comes at once, then every second, and so on.
    given = np.flatnonzero(~is_drawn)
    ages = shapes.positions_within(np.diff(given, append=len(values)))
    by_age = np.split(np.argsort(ages, kind="stable"), np.bincount(ages).cumsum()[:-1])
    lags = np.arange(1, emission.lags + 1)[:, None]
    for rows in by_age[1:]:
        inputs = location.inputs(covariates[rows], values[rows - lags])
        values[rows] = draw(channel, own, states[rows], inputs, rng)
    return values


def _with_typical_values(channel: Channel) -> Floats:
    """Fill the gaps, in case a series starts with one, with each column's first value."""
    missing = np.isnan(channel.cells)
    first = channel.cells[missing.argmin(axis=0), np.arange(missing.shape[1])]
    return np.where(
        missing, np.nan_to_num(first, nan=channel.emission.domain.neutral), channel.cells
    )
