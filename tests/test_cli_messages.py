"""Messages name only options that exist: keywords in Python, and flags on the command line."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import seqzoo as sz
from seqzoo.cli import main
from seqzoo.cli.flags import parser
from seqzoo.cli.messages import in_terms_of_flags
from seqzoo.io.readers.table import Dialect

pytestmark = pytest.mark.filterwarnings("default::seqzoo.SeqzooWarning")

PACKAGE = Path(sz.__file__).parent
ARGUMENTS = {
    "series": "--states 2",
    "toroidal": "--states 2 --angles a b",
    "hmm": "--states 2",
    "mixture": "--states 2 2",
    "dbhc": "",
    "blocks": "",
    "bmc": "--clusters 2",
    "bagging": "--states 2",
}
FLAGS = {
    command: parser().parse_args([command, "file", *arguments.split()]).flags
    for command, arguments in ARGUMENTS.items()
}
KEYWORD = re.compile(r"(?<![\w-])([a-z_]{2,})=")
ATTRIBUTE = re.compile(r"\b(fit|data|seqzoo|pandas|numpy|az|pm)\.[a-zA-Z]|\s\.[a-z_]{3}")


def messages(folder):
    """The sentences in the code, other than docstrings, with X for each value put into them."""
    for path in sorted((PACKAGE / folder).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {
            part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values
        }
        for node in nodes:
            if node in skipped or not isinstance(node, ast.JoinedStr | ast.Constant):
                continue
            parts = getattr(node, "values", [node])
            text = "".join(str(p.value) if isinstance(p, ast.Constant) else "X" for p in parts)
            if re.search(r"[A-Za-z]{2} [a-z]{2}", text) and "\n" not in text:
                yield text


def test_every_keyword_in_a_readers_message_exists():
    known = {field.name for field in dataclasses.fields(Dialect)}
    for reader in (sz.read_sequences, sz.read_series, sz.read_angles, sz.read_points):
        known |= inspect.signature(reader).parameters.keys()
    named = {name for text in messages("io/readers") for name in KEYWORD.findall(text)}
    assert {"missing", "skip_rows", "end"} <= named
    assert named - known == set()


def test_every_keyword_of_a_reader_that_a_message_names_is_a_flag_of_its_commands():
    named = {name for text in messages("io/readers") for name in KEYWORD.findall(text)}
    readers = {"mixture": sz.read_sequences, "toroidal": sz.read_angles, "series": sz.read_series}
    for command, reader in readers.items():
        for name in named & inspect.signature(reader).parameters.keys():
            assert f"--{name.replace('_', '-')}" in FLAGS[command]


@pytest.mark.parametrize("command", FLAGS)
def test_no_remedy_names_python_or_a_flag_that_the_command_lacks(command):
    for folder in ("io/readers", "data", "models", "inference"):
        for text in messages(folder):
            # Only a message's first clause is never left out, and a fragment may be a remedy.
            shown = in_terms_of_flags(f"It failed. X {text}", FLAGS[command])
            shown = re.sub(r"'[^']*'|\b[A-Z]\w+\(.*\)", "", shown)
            assert not KEYWORD.search(shown), text
            assert not ATTRIBUTE.search(shown), text
            for sentence in shown.split(". "):
                other = re.search(r"seqzoo (series|hmm|toroidal|blocks)", sentence)
                known = {*FLAGS[command], *FLAGS[other[1] if other else command]}
                if command != "bagging":  # It has no bootstrap or posterior to be warned about.
                    assert set(re.findall(r"--[a-z-]+", sentence)) <= known, text


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("9 replicates needs more. Lower n.", "9 replicates needs more. Lower --bootstrap."),
        (
            "EM did not converge in 9 iterations. Raise max_iter, or go on with init=fit.params.",
            "EM did not converge in 9 iterations. Try another --seed, or a smaller model.",
        ),
        ("It is flat. Pass priors=, or use fewer states.", "It is flat. Use fewer states."),
        (
            "It diverged. Raise target_accept, tighten the priors or use a smaller model.",
            "It diverged. Raise --target-accept, or use a smaller model.",
        ),
        ("n_states is 9, but only 2 steps.", "--states is 9, but only 2 steps."),
        ("Fit\n  another optimum fits: see .rivals", "Fit\n  another optimum fits"),
        ("No. It holds 'max_dwell' and 'fit.x=1'.", "No. It holds 'max_dwell' and 'fit.x=1'."),
        ("No. Normal(lags=1) is empty.", "No. Normal(lags=1) is empty."),
        ('No. Pass missing=["M", "n a"].', "No. Pass --missing M 'n a'."),
        ("No. See data.csv, or max_dwell.csv.", "No. See data.csv, or max_dwell.csv."),
    ],
)
def test_a_message_keeps_its_cause_and_the_users_own_words(message, expected):
    paths = ["data.csv", "max_dwell.csv"]
    assert in_terms_of_flags(message, FLAGS["series"], paths=paths) == expected


@pytest.mark.parametrize(
    ("text", "arguments", "advice"),
    [
        ("a,b\n10,M\n200,30\n20,M\n", "toroidal --states 2 --angles a b", "pass --missing M."),
        ("% Key\n\na b c\n\n% Data\n" + "1 2\n2 1 1\n" * 6, "hmm --states 2", "--skip-rows 5"),
        ("x,y\n1,2\n3,4\n", "bmc --clusters 2 --cell-km 2", "--cell-km needs the columns"),
        (">one\nACGT\n", "series --states 2", "Use seqzoo hmm."),
        (
            "id,b,e,s\n1,1,3,x\n1,3,4,y\n1,5,6,x\n",
            "hmm --states 2 --id id --time b --end e --state s",
            "--no-end-inclusive",
        ),
        ("id,t,s\n1,1,a\n1,1,b\n", "hmm --states 2 --id id --time t --state s", "pass --no-time"),
    ],
)
def test_a_readers_advice_is_given_as_flags(tmp_path, monkeypatch, capsys, text, arguments, advice):
    monkeypatch.chdir(tmp_path)
    Path("data.txt").write_text(text)
    command, *flags = arguments.split()
    assert main([command, "data.txt", *flags]) == 1
    assert advice in capsys.readouterr().err
