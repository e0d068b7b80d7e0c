"""Labels on data and parameters decide what goes with what; position never overrules them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import seqzoo as sz
from tests import examples

MIXTURE = sz.HMMMixture([1, 1])
COINS = {"initial": [1], "transition": [[1]], "emission": [[0.7, 0.1, 0.2]]}


@pytest.fixture(scope="module")
def people():
    """Nine in ten women toss mostly heads, and one in ten men."""
    rng, sex = np.random.default_rng(0), np.tile(["f", "m"], 100)
    keen = rng.random(200) < np.where(sex == "f", 0.9, 0.1)
    heads = rng.random((200, 12)) < np.where(keen, 0.9, 0.1)[:, None]
    table = pd.DataFrame(np.where(heads, "h", "t"), columns=[f"t{i}" for i in range(12)])
    return table, pd.DataFrame({"sex": sex})


@pytest.fixture(scope="module")
def fit(people):
    return sz.fit(MIXTURE, sz.Sequences(people[0], covariates=people[1]), seed=1)


def test_a_sorted_table_is_not_matched_by_position_with_an_unsorted_one(people):
    table, sex = people
    ordered = table.sort_values("t0")
    with pytest.raises(ValueError, match="different indexes"):
        sz.Sequences(ordered, covariates=sex)
    with pytest.raises(ValueError, match="different indexes"):
        sz.Sequences(table, weights=pd.Series(1, ordered.index))
    moved = sex.loc[ordered.index]
    for rows, covariates in [(ordered.to_numpy(), moved), (ordered, moved.to_numpy())]:
        values = sz.Sequences(rows, covariates=covariates).covariates.values
        assert (values[:, 0] == (moved["sex"] == "m")).all()


def test_coefficients_follow_the_names_of_levels(people, fit):
    table, sex = people
    turned = sz.Sequences(table, covariates=sex.astype(pd.CategoricalDtype(["m", "f"])))
    assert MIXTURE.log_likelihood(fit.params, turned) == pytest.approx(fit.log_likelihood)
    for level, share in [("f", 0.82), ("m", 0.18)]:
        drawn = MIXTURE.simulate(fit.params, (999, 5), covariates={"sex": [level] * 999}, seed=1)
        assert (drawn.codes == 0).mean() == pytest.approx(share, abs=0.07)
    with pytest.raises(ValueError, match="labelled 'intercept', 'sex=m'"):
        MIXTURE.log_likelihood(fit.params, sz.Sequences(table, covariates={"age": range(200)}))


def test_weights_start_a_fit_with_covariates(people, fit):
    plain = sz.fit(MIXTURE, people[0], seed=1)
    assert MIXTURE.log_likelihood(plain.params, fit.data) == pytest.approx(plain.log_likelihood)
    started = sz.fit(MIXTURE, fit.data, init=plain.params)
    assert started.log_likelihood == pytest.approx(fit.log_likelihood)


def test_each_candidate_reads_the_data_for_itself(fit):
    chosen = sz.select([sz.CategoricalHMM(1), MIXTURE], fit.data, seed=1)
    assert chosen.best.bic == pytest.approx(fit.bic)
    table = pd.DataFrame(np.eye(3), columns=list("abc"))
    with pytest.raises(ValueError, match="cannot be compared"):
        sz.select([sz.VariableBlockHMM([list(names)], 1) for names in ("ab", "abc")], table)


def test_emissions_are_matched_to_symbols():
    model, expected = sz.CategoricalHMM(1), np.log(0.7 * 0.7 * 0.2)
    labelled = COINS | {"emission": pd.DataFrame(COINS["emission"], columns=list("cba"))}
    assert model.log_likelihood(labelled, "cca") == pytest.approx(expected)
    assert model.log_likelihood(COINS, [0, 0, 2]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="alphabet="):
        model.log_likelihood(COINS, [1, 2])


@pytest.mark.parametrize("symbols", [[1, "a", 2], [(0, 1), (1, 1), (1, 0)]])
def test_symbols_keep_their_type_in_a_fit(symbols):
    data = sz.Sequences([symbols * 2])
    result = sz.fit(sz.CategoricalHMM(1), data)
    assert result.model.log_likelihood(result.params, data) == pytest.approx(-6 * np.log(3))


def test_one_symbol_in_two_spellings_is_pointed_out():
    with pytest.warns(sz.SeqzooWarning, match="both as numbers and as text"):
        sz.Sequences([[1, "1", 2]])


def test_absent_columns_are_unobserved_steps(people):
    table = people[0]
    result = sz.fit(sz.CategoricalHMM(2), table, seed=1, n_starts=2)
    assert result.score(table.drop(columns="t3")) == result.score(table.assign(t3=None))


def test_categorical_times_are_read_as_numbers():
    times = pd.Categorical([str(i) for i in range(1, 13)])
    long = pd.DataFrame({"id": 1, "t": times, "s": list("aaaaaabbbbbb")})
    assert list(sz.Sequences.from_long(long, id="id", time="t", state="s").to_series()) == list(
        long["s"]
    )


def test_zero_padded_covariates_are_codes():
    data = sz.Sequences([["a"]] * 3, covariates={"site": ["01", "02", "07"]})
    assert data.covariates.terms == ("site=02", "site=07")


def test_survey_weights_on_another_scale_are_pointed_out():
    with pytest.warns(sz.SeqzooWarning, match="divide them by their mean"):
        sz.Sequences([["a"], ["b"]], weights=[0.01, 0.02])


def test_columns_of_blocks_are_matched_by_name():
    named = sz.VariableBlockHMM([["c", "a"], ["b"]], [2, 3])
    table = named.simulate(examples.TWO_BLOCKS, 300, seed=0).to_frame()
    result = sz.fit(sz.VariableBlockHMM([[0], [1]], 1), table[["a", "b"]])
    with pytest.raises(ValueError, match="labelled 'a'"):
        result.model.log_likelihood(result.params, table[["b", "a"]])
    numbered = sz.fit(sz.VariableBlockHMM([[1, 2], [3]], 1), table.set_axis([1, 2, 3], axis=1))
    drawn = numbered.model.simulate(numbered.params, 300, seed=1)
    assert numbered.score(drawn) == pytest.approx(numbered.log_likelihood, rel=0.1)


def test_small_clusters_dissolve_alike_in_any_units():
    rng, model = np.random.default_rng(0), sz.VariableBlockHMM([[0, 1]], 3)
    centres = np.repeat([[0, 0], [4, 10], [3.5, -1]], [140, 140, 12], axis=0)
    values, labels = rng.normal(centres, 0.3), []
    for unit in (1, 1000):
        result = sz.fit(model, values * [unit, 1], seed=1)
        labels.append(sz.modal_clusters(result, min_size=30).labels)
    xr.testing.assert_equal(*map(xr.DataArray, labels))


def test_collapse_onto_a_binary_column_is_reported():
    flag = np.arange(200) % 2
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(9 * flag), "flag": flag})
    with pytest.warns(sz.SeqzooWarning, match="collapsed onto one value of column 'flag'"):
        sz.fit(sz.VariableBlockHMM([["a", "flag"]], 2), table, seed=1)


def test_observed_values_in_the_wrong_form_are_refused():
    with pm.Model():
        with pytest.raises(ValueError, match="pass the column itself"):
            sz.HiddenMarkov("y", [1], [[1]], pm.Normal.dist([0]), observed=np.zeros((5, 1)))
        with pytest.raises(ValueError, match="two angles"):
            sz.BivariateWrappedCauchy("y", 0, 0.5, 0, observed=np.zeros((5, 1)))
        with pytest.raises(ValueError, match="degrees"):
            sz.BivariateWrappedCauchy("y", 0, 0.5, 0, observed=[[350, 10]])
