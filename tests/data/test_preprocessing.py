"""From genes, text, GPS fixes and prices to symbols."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import seqzoo as sz
from tests.examples import UNDETERMINED

FASTA = ">one gene\nATGGC\nCNNAtaa\n\n>two\nAUGCCC\n"


def rows(data):
    return [[s for s in row if isinstance(s, str)] for row in data.to_frame().to_numpy()]


@pytest.mark.parametrize(
    "raw",
    [
        FASTA.encode(),
        gzip.compress(FASTA.encode()),
        FASTA.replace("\n", "\r\n").encode("utf-8-sig"),
        FASTA.encode("utf-16"),
    ],
    ids=["plain", "gzip", "windows", "utf-16"],
)
def test_codons_do_not_cross_records_or_ambiguous_bases(tmp_path, raw):
    (tmp_path / "gene").write_bytes(raw)
    data = sz.bmc.codons(tmp_path / "gene")
    assert rows(data) == [["ATG", "GCC", "TAA"], ["ATG", "CCC"]]
    assert data.transitions.total == 2
    assert rows(sz.bmc.codons(tmp_path / "gene", frame=2))[1] == ["GCC"]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b">protein\nMEEPQSDPSV\n", "these records are not"),
        (b"", "is empty"),
        (gzip.compress(FASTA.encode())[:-9], "cut short"),
    ],
    ids=["protein", "empty", "truncated"],
)
def test_other_files_are_refused(tmp_path, raw, cause):
    (tmp_path / "gene").write_bytes(raw)
    with pytest.raises(ValueError, match=cause):
        sz.bmc.codons(tmp_path / "gene")


def test_words_are_pruned_by_frequency():
    texts = ["The cat, the CAT's hat; the 2 cats.", "The hat sat. Cat!"]
    assert rows(sz.bmc.words(texts, min_count=2, drop_commonest=1)) == [
        ["cat", "hat"],
        ["hat", "cat"],
    ]
    assert rows(sz.bmc.words("running runs", stem=True)) == [["run", "run"]]


@UNDETERMINED
@pytest.mark.filterwarnings("ignore:The clusters may not be real")
def test_fixes_become_cells_in_time_order():
    fixes = pd.DataFrame(
        {"lat": [0.5, 0.01, 0.02, -0.01], "lon": 0.01, "t": [3, 1, 2, 1], "who": list("aaab")}
    )
    data, cells = sz.bmc.grid_cells(
        fixes, latitude="lat", longitude="lon", size_km=10, id="who", time="t"
    )
    assert rows(data) == [["0:0", "0:0", "5:0"], ["-1:0"]]
    assert_allclose(cells.loc["0:0"], [0, 10 / 110.574, 0, 10 / 111.32])
    assert rows(sz.bmc.without_self_jumps(data)) == [["0:0", "5:0"], ["-1:0"]]
    with pytest.warns(sz.SeqzooWarning, match="in no transition, such as '-1:0'"):
        figure = sz.plots.cell_map(sz.fit(sz.BlockMarkovChain(2), data, seed=1), cells)
    assert len(figure.axes[0].collections[0].get_paths()) == 3


def test_best_performers_follow_returns_and_not_prices():
    closing = pd.DataFrame({"a": [100, 110, 111, np.nan], "b": [1, 1.05, 2, 1]})
    assert sz.bmc.best_performers(closing).to_series().to_dict() == {1: "a", 2: "b", 3: "b"}


def test_cf_idf_by_hand():
    transformer = clone(sz.bmc.CfIdf({"cat": 0, "dog": 0, "ran": 1}))
    features = transformer.fit_transform(["Cat dog cat ran", "zebra"])
    assert_allclose(features, [[np.log(4) * np.log(6 / 4), np.log(2) * np.log(6 / 2)], [0, 0]])


def test_combining_marks_stay_inside_their_words():
    assert rows(sz.bmc.words("हिन्दी भाषा")) == [["हिन्दी", "भाषा"]]
    assert rows(sz.bmc.words("Nai\u0308ve na\u00efve")) == [["na\u00efve"] * 2]
