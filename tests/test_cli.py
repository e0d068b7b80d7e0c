"""From a file to a folder of results, and the report in it."""

import csv
import html.parser
import re

import matplotlib.text
import numpy as np
import pandas as pd
import pytest

import seqzoo as sz
from seqzoo.cli import main
from tests import examples

pytestmark = pytest.mark.filterwarnings("default::seqzoo.SeqzooWarning")

AWKWARD = ["<script>alert(1)</script>", "$x^2$", "a/b", "=1+1", r"$\frac$"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.text = ""
        self.links = []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seqzoo.plots.report.sections._MAX_REPLICATES", 59)
    monkeypatch.setattr("seqzoo.plots.report.parts._DPI", 30)


def symbols():
    params = examples.mixture_of(examples.STICKY, examples.RESTLESS, weights=[0.5, 0.5])
    codes = sz.HMMMixture([2, 2]).simulate(params, (40, 15), seed=0).to_matrix()
    # The last symbol is split in three, so that every awkward label occurs.
    codes = np.where(codes == 2, 2 + np.arange(15) % 3, codes)
    table = pd.DataFrame(np.array(AWKWARD)[codes])
    ids = pd.Index([*AWKWARD, *range(35)], name="id")
    return table.add_prefix("$t$").set_axis(ids).assign(**{"=1+1": np.arange(40) % 3})


def angles():
    table = examples.buoy_table(n=200)
    return (
        table[["wind", "wave", "speed"]]
        .assign(more=table["speed"] ** 2, other=table["speed"] ** 3)
        .set_axis(AWKWARD, axis=1)
    )


def points():
    rows = np.random.default_rng(0).normal(size=(150, 5)) + 6 * (np.arange(150) % 3)[:, None]
    return pd.DataFrame(rows, columns=AWKWARD)


WIDE = ["--columns", "$t$0:$t$14"]
COMMANDS = {
    "toroidal": (angles, ["--angles", *AWKWARD[:2], "--covariates", *AWKWARD[2:], "--states", "2"]),
    "hmm": (symbols, [*WIDE, "--states", "1", "2", "--bootstrap", "5"]),
    "mixture": (symbols, [*WIDE, "--states", "2", "2", "--covariates", "=1+1"]),
    "dbhc": (symbols, [*WIDE, "--max-clusters", "2", "--max-states", "2"]),
    "blocks": (points, ["--block", f"{AWKWARD[0]}:a/b", "--block", *AWKWARD[3:], "--states", "3"]),
    "bmc": (symbols, [*WIDE, "--clusters", "2", "--mcmc", "20", "--chains", "2"]),
    "bagging": (symbols, [*WIDE, "--states", "2", "--sequence", "a/b"]),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_method_writes_results_in_which_text_stays_text(command, tmp_path, monkeypatch):
    table, flags = COMMANDS[command]
    table().to_csv("<b>.csv")
    typeset = []
    prepare = matplotlib.text.Text._preprocess_math

    def watch(text, written):
        typeset.append(prepare(text, written))
        return typeset[-1]

    monkeypatch.setattr(matplotlib.text.Text, "_preprocess_math", watch)
    assert main([command, "<b>.csv", *flags]) == 0
    folder = tmp_path / f"<b>-{command}"

    page = Page(folder / "report.html")
    assert not {"script", "b", "link"} & set(page.tags)
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert "img" in page.tags
    for expected in [*AWKWARD, "Seed of the fit: 1", f"seqzoo {sz.__version__}"]:
        assert expected in page.text
    assert "left out:" not in page.text
    assert typeset
    assert not [text for text, is_math in typeset if is_math and "mathdefault" not in text]

    cells = [
        cell
        for file in folder.glob("*.csv")
        for row in csv.reader(file.read_text("utf-8-sig").splitlines())
        for cell in row
    ]
    assert not [cell for cell in cells if re.match(r"[=@+]", cell)]
    saved = sz.load(folder / "result.nc")
    saved = getattr(saved, "best", saved)
    labels = saved.labels if command == "bagging" else saved.predict()
    assert list(pd.read_csv(folder / "labels.csv")[labels.name]) == list(labels)


def test_the_command_finds_one_cluster_of_symbols_in_noise(tmp_path):
    pd.DataFrame(np.random.default_rng(0).integers(40, size=(30, 40))).add_prefix("t").to_csv(
        "x.csv"
    )
    assert main(["bmc", "x.csv", "--columns", "t0:t39", "--clusters", "1", "3", "-q"]) == 0
    assert sz.load(tmp_path / "x-bmc" / "result.nc").best.model.n_clusters == 1


def test_the_bootstrap_method_is_the_one_asked_for(tmp_path):
    symbols().to_csv("x.csv")
    flags = ["--states", "2", "--bootstrap", "3", "--bootstrap-method", "resample"]
    assert main(["hmm", "x.csv", *WIDE, *flags]) == 0
    assert sz.load(tmp_path / "x-hmm" / "bootstrap.nc")["bootstrap"].attrs["method"] == "resample"


def test_results_are_replaced_only_when_asked(tmp_path, capsys):
    symbols().to_csv("x.csv")
    arguments = ["bmc", "x.csv", *WIDE, "--clusters", "1", "-q"]
    assert main([*arguments, "--bootstrap", "3"]) == 0
    folder = tmp_path / "x-bmc"
    (folder / "notes.txt").write_text("mine")
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    capsys.readouterr()
    assert main(arguments) == 1
    assert main(["report", "x-bmc"]) == 1
    assert capsys.readouterr().err.count("--overwrite") == 2
    assert before == {file.name: file.read_bytes() for file in folder.iterdir()}
    assert main(["report", "x-bmc", "--overwrite"]) == 0
    assert main([*arguments, "--overwrite"]) == 0
    assert {file.name for file in folder.iterdir()} == before.keys() - {"bootstrap.nc"}


def test_a_rewritten_report_keeps_its_title_and_its_map(tmp_path):
    fixes = {
        "timestamp": pd.date_range("2020", periods=60, freq="h"),
        "location-long": np.random.default_rng(0).integers(4, size=60) / 10,
        "location-lat": 50.0,
    }
    pd.DataFrame(fixes).to_csv("x.csv", index=False)
    assert main(["bmc", "x.csv", "--cell-km", "2", "--clusters", "1", "-q"]) == 0
    (tmp_path / "x-bmc" / "report.html").unlink()
    assert main(["report", "x-bmc", "-q"]) == 0
    text = Page(tmp_path / "x-bmc" / "report.html").text
    assert "x.csv: seqzoo bmc" in text
    assert "The clusters on the map." in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("hmm absent.csv --states 2", "absent.csv: No such file"),
        ("hmm na.csv --states 2", "Pass --missing NA if it is a gap"),
        ("hmm na.csv --states 2 --missing -o na.csv", "File exists"),
        ("hmm na.csv --states 999999 --missing", "GB of memory"),
        ("bmc na.csv --clusters 9 --order 25", "GB of memory"),
        ("toroidal xy.csv --angles x y --states 2 --max-dwell 99999999999", "GB of memory"),
        ("hmm counts.csv --states 2", "look like a continuous measurement"),
        ("bagging na.csv --states 2 --missing", "with --sequence: 0, 1"),
        ("report .", "result.nc: No such file"),
    ],
)
def test_an_error_is_one_line_in_terms_of_flags(tmp_path, capsys, arguments, message):
    (tmp_path / "na.csv").write_text("a,b\nNA,EU\nEU,EU\n")
    (tmp_path / "xy.csv").write_text("x,y\n0.5,1\n2,3\n")
    (tmp_path / "counts.csv").write_text("n\n" + "\n".join(map(str, range(500))))
    assert main([*arguments.split(), "-q"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def test_a_wrong_flag_is_one_line(capsys):
    with pytest.raises(SystemExit) as caught:
        main(["hmm", "x", "--states", "0"])
    out, err = capsys.readouterr()
    assert caught.value.code == 2
    assert err.count("\n") == 1
    assert out == ""


@pytest.mark.parametrize("command", [*COMMANDS, "report", "demo"])
def test_every_command_has_help_with_an_example(capsys, command):
    with pytest.raises(SystemExit) as caught:
        main([command, "--help"])
    out, err = capsys.readouterr()
    assert caught.value.code == 0
    assert "example:" in out
    assert err == ""


def test_the_demo_prints_the_table_and_writes_a_report(tmp_path, capsys):
    assert main(["demo", "--bootstrap", "4", "--mcmc", "20", "--chains", "2"]) == 0
    assert "beta[0, speed]" in capsys.readouterr().out
    assert "The data are simulated" in Page(tmp_path / "seqzoo-demo" / "report.html").text
    assert pd.read_csv("seqzoo-demo/summary.csv")["posterior_mean"].notna().all()
