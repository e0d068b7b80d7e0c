"""The same results on a cluster as on this machine, and data that are never held whole."""

import functools
import os
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from seqzoo.cores import count_cores
from seqzoo.inference import parallel
from seqzoo.inference.tasks import Workers
from tests import examples
from tests.examples import MISFITTED
from tests.saving import assert_same, reloaded

BLOCKS = sz.VariableBlockHMM([["c", "a"], ["b"]], [2, 3])
IN_PROCESS = {"processes": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(2, threads_per_worker=1, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def table():
    return BLOCKS.simulate(examples.TWO_BLOCKS, 40_000, seed=0).to_frame()


def symbols():
    params = examples.mixture_of(examples.STICKY, examples.RESTLESS, weights=[0.5, 0.5])
    return sz.HMMMixture([2, 2]).simulate(params, (40, 30), seed=0)


def points():
    return BLOCKS.simulate(examples.TWO_BLOCKS, 300, seed=0)


CALLS = {
    "toroidal": lambda **how: sz.fit(
        sz.ToroidalHSMM(2), examples.angles_of(examples.buoy_table(n=200)), **how
    ),
    "series": lambda **how: sz.fit(
        sz.HMM(2, sz.emissions.VonMises("~ speed", lags=1)),
        examples.buoy_table(n=200)[["wind", "speed"]],
        n_starts=3,
        **how,
    ),
    "select": lambda **how: sz.select(
        [sz.CategoricalHMM(k) for k in (1, 2)], symbols(), n_starts=4, **how
    ),
    "chain": lambda **how: sz.fit(sz.BlockMarkovChain(2), symbols(), n_starts=4, **how),
    "dbhc": lambda **how: sz.dbhc(symbols(), max_clusters=1, max_states=2, **how),
    "blocks": lambda **how: sz.search_blocks(
        points(), orderings=1, n_states=2, refine=False, **how
    ),
    "bagging": lambda **how: sz.bagging("aab" * 50 + "bbc" * 50, 2, n_cells=[10, 20], **how),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_cluster_gives_the_local_result(client, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.SeqzooWarning)  # The results keep them.
        assert_same(CALLS[name](seed=1), CALLS[name](seed=1, executor=client))


def test_data_are_sent_once_for_a_fit_and_its_bootstrap(client, monkeypatch):
    data, sizes, send = BLOCKS.simulate(examples.TWO_BLOCKS, 2000, seed=0), [], parallel._send
    marker = data.values[:4].tobytes()
    monkeypatch.setattr(
        parallel, "_send", lambda c, packed: sizes.append(marker in packed) or send(c, packed)
    )
    fit = sz.fit(BLOCKS, data, seed=1, n_starts=3, executor=client)
    sz.bootstrap(fit, 4, seed=1, executor=client)
    assert sum(sizes) == 1 < len(sizes)


@MISFITTED
def test_a_worker_killed_part_way_changes_nothing(client, tmp_path):
    def arm(marker):
        from seqzoo.inference import bootstrap  # noqa: PLC0415

        run_to_the_end, calls = bootstrap.run_to_the_end, []

        def deadly(*arguments):
            calls.append(1)
            if len(calls) == 5 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), 9)
            return run_to_the_end(*arguments)

        bootstrap.run_to_the_end = deadly

    fit = sz.fit(sz.CategoricalHMM(2), symbols(), seed=1)
    client.run(arm, tmp_path / "killed", workers=list(client.nthreads())[:1])
    remote = sz.bootstrap(fit, 60, seed=1, executor=client)
    assert (tmp_path / "killed").exists()
    xr.testing.assert_identical(remote, sz.bootstrap(fit, 60, seed=1))


def test_partitions_give_the_iterations_of_the_whole_table(client, table):
    options = {"init": examples.TWO_BLOCKS, "max_iter": 3, "tol": 0}
    whole, lazy = sz.fit(BLOCKS, table, **options), dd.from_pandas(table.assign(note="x"), 7)
    parted = sz.fit(BLOCKS, lazy, executor=client, **options)
    xr.testing.assert_allclose(parted.params, whole.params, rtol=1e-10)
    assert_allclose([parted.bic, parted.icl], [whole.bic, whole.icl], rtol=1e-12)
    assert parted.predict().equals(whole.predict())
    assert parted.predict(table[:9]).equals(whole.predict()[:9])
    assert whole.score(lazy[["b", "a", "c"]]) == pytest.approx(whole.log_likelihood)
    few = [sz.modal_clusters(fit, min_size=2000).labels for fit in (parted, whole)]
    assert few[0].equals(few[1])


def test_a_folder_of_parquet_files_is_searched_clustered_and_saved(client, table, tmp_path):
    ordered = table.sort_values("b", ignore_index=True)  # Each file then lacks some states.
    for i, rows in enumerate(np.array_split(np.arange(len(table)), 11)):
        ordered.iloc[rows].to_parquet(tmp_path / f"part.{i}.parquet")
    ordered[:0].to_parquet(tmp_path / "part.11.parquet")
    fit = sz.fit(BLOCKS, sz.read_points(tmp_path), seed=1, n_starts=4, executor=client)
    best = sz.fit(BLOCKS, ordered, init=examples.TWO_BLOCKS)
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=0.05)
    assert adjusted_rand_score(reloaded(fit).predict(), best.predict()) > 0.999
    assert_same(fit, sz.fit(BLOCKS, sz.read_points(tmp_path), seed=1, n_starts=4))
    for call in (sz.bootstrap, sz.sample, sz.check):
        with pytest.raises(ValueError, match="needs the rows in memory"):
            call(fit)


def test_an_array_is_checked_as_a_table_is(table):
    values, model = table.to_numpy(copy=True), sz.VariableBlockHMM([[0, 1], [2]], [2, 3])
    fit = sz.fit(model, da.from_array(values, (9000, 2)), init=examples.TWO_BLOCKS)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(fit.params, values))
    with pytest.raises(ValueError, match="not saved with its fit"):
        reloaded(fit).predict()
    values[30_000, 1] = np.nan
    with pytest.raises(ValueError, match="column 'x1' holds nan"):
        sz.fit(model, da.from_array(values, 9000))


def test_counts_run_on_across_partitions_and_stop_at_gaps(client):
    series = pd.Series(np.random.default_rng(0).choice(np.array([*"abc", None], object), 500))
    parted = sz.count_transitions(dd.from_pandas(series, 23), executor=client)
    assert_allclose(parted.matrix.toarray(), sz.Sequences(series).transitions.matrix.toarray())
    assert list(parted.alphabet) == [*"abc"]
    rows = symbols().to_matrix()
    fits = [sz.fit(sz.BlockMarkovChain(2), form, seed=1) for form in (da.from_array(rows, 7), rows)]
    xr.testing.assert_identical(fits[0].params, fits[1].params)


@pytest.mark.parametrize("kind", ["client", "threads"])
def test_a_partitioned_fit_outlives_its_executor(table, kind):
    lazy, options = dd.from_pandas(table, 3), {"init": examples.TWO_BLOCKS, "max_iter": 0}
    with (
        Client(n_workers=1, **IN_PROCESS) if kind == "client" else ThreadPoolExecutor(2) as executor
    ):
        fit = sz.fit(BLOCKS, lazy, executor=executor, **options)
        sent = pickle.dumps(fit)
    whole = sz.fit(BLOCKS, table, **options)
    for later in (fit, pickle.loads(sent), pickle.loads(pickle.dumps(fit))):
        assert later.score() == pytest.approx(whole.log_likelihood)
        assert later.predict().equals(whole.predict())


def test_a_cluster_that_starts_empty_is_filled_once_it_grows():
    """No task ends until all have begun, and they are more than this machine would send ahead."""
    n_threads = 2 * count_cores() + 3
    meet = functools.partial(meet_the_others, n_threads)
    with (
        LocalCluster(n_workers=0, threads_per_worker=n_threads, **IN_PROCESS) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        threading.Timer(0.5, workers.scale, [1]).start()
        outcomes = Workers(client, progress=False).stream(meet, range(n_threads), "")
        assert sorted(outcomes) == list(range(n_threads))


def meet_the_others(n_threads, _item):
    worker = vars(get_worker())
    return worker.setdefault("barrier", threading.Barrier(n_threads)).wait(20)


def test_a_worker_holds_blas_to_one_thread_during_a_task_and_no_longer(client, monkeypatch):
    """Containers give the same process id to a worker and to its client."""

    def blas_threads(_item=None):
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    def allow_two_threads():
        with ThreadPoolExecutor(1) as passing:  # A thread that lasted would keep the limit its own.
            passing.submit(threadpoolctl.threadpool_limits, 2, "blas")

    Workers(client, progress=False).map(blas_threads, range(8), "")  # Loads the libraries.
    client.run(allow_two_threads)
    worker_id = next(iter(client.run(os.getpid).values()))
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: worker_id)
        assert Workers(client, progress=False).map(blas_threads, range(8), "") == [{1}] * 8
    assert list(client.run(blas_threads).values()) == [{2}, {2}]
