"""The subcommands and their flags, which are named after the keywords of the Python functions."""

import argparse
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import seqzoo as sz
from seqzoo.cli import commands

_EXAMPLES = {
    "toroidal": "buoy.txt.gz --angles WDIR MWD --covariates WSPD --states 3 --bootstrap 200",
    "hmm": "sleep.csv --id night --time epoch --state stage --states 4 --mcmc 1000",
    "mixture": "biofam.csv --columns a15:a30 --covariates sex --states 3 3 4",
    "dbhc": "biofam.csv --columns a15:a30",
    "blocks": "cells.fcs --block CD3 CD19 --block CD4 CD8 --states 10",
    "bmc": "novel.txt --tokens words --min-count 20 --clusters 20 --degree-corrected",
    "bagging": "sleep.csv --id night --time epoch --state stage --sequence 1 --states 3",
    "report": "buoy-toroidal --overwrite",
    "demo": "",
}
_TO_CHOOSE = "; give several to choose by BIC"
_KEYWORD = re.compile(r"""\b([a-z_]+)=(\[[^\]]*\]|'[^']*'|"[^"]*"|True|False|\d+)?""")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.endswith("required: file"):
            message += " (put it before any flag that takes several values)"
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Build the parser. Each subcommand sets ``run``."""
    top = _Parser(
        "seqzoo",
        description="Find hidden structure in sequences. Each method reads a file, and writes a "
        "folder with the saved result, CSV tables and report.html.",
    )
    top.add_argument("--version", action="version", version=f"seqzoo {sz.__version__}")
    subcommands = top.add_subparsers(required=True, metavar="command", dest="command")

    def command(name: str, purpose: str, *groups: Callable[[Any], None]) -> None:
        own = subcommands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"example:\n  seqzoo {name} {_EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        own.set_defaults(run=getattr(commands, name))
        for add in groups:
            add(own)

    usual = _uncertainty, _output, _dialect
    command(
        "toroidal", "regimes in pairs of angles, by a hidden semi-Markov model", _toroidal, *usual
    )
    command("hmm", "hidden states behind sequences of symbols", _hmm, _symbols, *usual)
    command("mixture", "clusters of sequences, by a mixture of HMMs", _mixture, _symbols, *usual)
    command("dbhc", "clusters of sequences, choosing how many", _dbhc, _symbols, *usual)
    command("blocks", "clusters of rows, by an HMM on blocks of columns", _blocks, *usual)
    command("bmc", "clusters of symbols, by a block Markov chain", _bmc, _symbols, *usual)
    command("bagging", "slow regimes in one series, with no model", _bagging, _symbols, *usual[1:])
    command("report", "write the report again from a folder of results", _report)
    command("demo", "fit a simulated buoy series by EM, bootstrap and MCMC", _demo)
    return top


def in_flags(message: str, options: argparse.Namespace) -> str:
    """Rewrite the keywords that a message suggests as this command's flags.

    >>> in_flags("Pass missing=['NA'] or header=False.", argparse.Namespace(missing=0, header=0))
    'Pass --missing NA or --no-header.'
    """

    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2] or ""
        if not hasattr(options, match[1]):
            return match[0]
        if value in ("True", "False"):
            return f"--{name}" if value == "True" else f"--no-{name}"
        words = re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,\[\]]+)""", value)
        return " ".join([f"--{name}", *(shlex.quote("".join(word)) for word in words)])

    return _KEYWORD.sub(flag, message)


def _count(minimum: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() and Path(text).is_file():
            raise argparse.ArgumentTypeError("expected a number; put the file before this flag")
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"expected a whole number of at least {minimum}")
        return int(text)

    return count


def _probability(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError("expected a number between 0 and 1")
    return float(text)


def _model(command: Any, size: str | None, meaning: str = _TO_CHOOSE) -> Any:
    group = command.add_argument_group("model")
    if size is not None:
        sizes = {"type": _count(1), "nargs": "+", "metavar": "N", "required": True}
        group.add_argument(f"--{size}", **sizes, help=f"the number of {size}{meaning}")
    return group.add_argument


def _toroidal(command: Any) -> None:
    add = _model(command, "states")
    add(
        "--max-dwell",
        type=_count(1),
        default=75,
        metavar="N",
        help="the age at which hazards level off (75)",
    )
    add(
        "--covariate-lag",
        type=_count(0),
        default=0,
        metavar="N",
        help="steps until a covariate acts (0)",
    )
    add("--link", choices=["cloglog", "logit", "probit"], default="cloglog", help="of the hazard")
    add = command.add_argument_group("data").add_argument
    add("--angles", nargs=2, required=True, metavar="COL", help="the two columns of angles")
    add("--covariates", nargs="+", metavar="COL", help="what the dwell times depend on")
    add("--unit", choices=["radians", "degrees"], help="by default told from the range")
    add("--time", nargs="+", metavar="COL", help="orders the rows; by default found by name")
    add("--no-time", dest="time", action="store_false", default=None, help="take the rows in order")
    add("--series", metavar="COL", help="names independent series")
    add("--gaps", choices=["missing", "ignore"], help="what to make of skipped time steps")
    add("--interpolate", action=argparse.BooleanOptionalAction, help="fill missing covariates")


def _hmm(command: Any, meaning: str = _TO_CHOOSE) -> Any:
    add = _model(command, "states", meaning)
    add("--left-to-right", action="store_true", help="forbid a return to a state")
    return add


def _mixture(command: Any) -> None:
    add = _hmm(command, " of each cluster, such as 2 2 3")
    add("--covariates", nargs="+", metavar="COL", help="what membership depends on")


def _dbhc(command: Any) -> None:
    add = _model(command, None)
    add("--max-clusters", type=_count(1), default=20, metavar="N", help="(20)")
    add("--max-states", type=_count(1), default=12, metavar="N", help="of each cluster (12)")
    add(
        "--min-share",
        type=float,
        default=0.05,
        metavar="X",
        help="stop at a smaller cluster (0.05)",
    )


def _blocks(command: Any) -> None:
    add = _model(command, None)
    add(
        "--block",
        nargs="+",
        action="append",
        metavar="COL",
        help="the columns of a block; repeat it for each. By default, blocks are searched for",
    )
    add("--states", type=_count(1), nargs="+", metavar="N", help="of all blocks, or of each (10)")
    add("--covariance", choices=["full", "diagonal"], default="full", help="of each state")
    add = command.add_argument_group("data").add_argument
    add("--columns", nargs="+", metavar="COL", help="to search among, such as x1:x5")
    add("--id", metavar="COL", help="names the rows")
    add("--weights", metavar="COL", help="a weight for each row")
    add("--drop-missing", action="store_true", help="leave out incomplete rows")
    add("--no-compensate", dest="compensate", action="store_false", help="FCS: keep the spillover")
    add("--cofactor", type=float, metavar="X", help="FCS: that of the arcsinh; 0 for none (150)")


def _bmc(command: Any) -> None:
    add = _model(command, "clusters")
    add("--order", type=_count(0), default=1, metavar="N", help="earlier clusters that matter (1)")
    add(
        "--degree-corrected",
        action="store_true",
        help="let a cluster's symbols differ in frequency",
    )
    add("--no-self-jumps", action="store_true", help="keep only the first step of each run")


def _bagging(command: Any) -> None:
    add = _model(command, None)
    add("--states", type=_count(1), required=True, metavar="N", help="the number of regimes")
    add("--method", default="C{aBE}", help="one of the paper's twelve (C{aBE})")
    add("--sequence", metavar="ID", help="the one to segment, if the file has several")


def _symbols(command: Any) -> None:
    add = command.add_argument_group("data").add_argument
    add("--columns", nargs="+", metavar="COL", help="a wide table's steps, such as a15:a30")
    add("--id", metavar="COL", help="names the sequences")
    add("--time", metavar="COL", help="orders the rows of a long table")
    add("--state", metavar="COL", help="holds the symbols of a long table")
    add("--weights", metavar="COL", help="a weight for each sequence")
    add("--gaps", choices=["missing", "ignore"], help="what to make of skipped time steps")
    add("--ignore-case", action=argparse.BooleanOptionalAction, help="merge labels such as a and A")
    add("--joiner", metavar="TEXT", help="what stands between the states in one cell")
    add("--tokens", choices=["words", "codons"], help="read prose, or FASTA as codons")
    add("--min-count", type=_count(1), default=1, metavar="N", help="leave out rarer words")
    add("--cell-km", type=float, metavar="X", help="Movebank: the side of the grid's cells")


def _uncertainty(command: Any, replicates: int = 0, draws: int = 0) -> None:
    add = command.add_argument_group("uncertainty").add_argument
    for flag, default, meaning in [
        ("--bootstrap", replicates, "the number of replicates"),
        ("--mcmc", draws, "posterior draws per chain"),
    ]:
        text = f"{meaning} ({default or 'none; 1000 if N is left out'})"
        add(flag, type=_count(0), nargs="?", const=1000, default=default, metavar="N", help=text)
    add("--tune", type=_count(0), metavar="N", help="warm-up draws per chain (as many, up to 1000)")
    add("--chains", type=_count(1), default=4, metavar="N", help="(4)")
    add(
        "--target-accept",
        type=_probability,
        metavar="X",
        help="raise it towards 1 against divergences",
    )


def _output(command: Any) -> None:
    add = command.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="by default named after file and command",
    )
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--seed", type=_count(0), default=1, metavar="N", help="(1)")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _dialect(command: Any) -> None:
    command.add_argument("file", type=Path, help="the data")
    add = command.add_argument_group(
        "how the file is written, where that is not plain"
    ).add_argument
    add("--missing", nargs="*", metavar="CODE", help="codes for a gap; with none, NA is a state")
    add("--sep", metavar="CHAR", help=r"between cells, such as ';' or '\t'")
    add("--decimal", metavar="CHAR", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns have names")
    add("--skip-rows", type=_count(0), default=0, metavar="N", help="lines to drop at the top")
    add("--table", metavar="NAME", help="the sheet, or the object in an R file")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def _report(command: Any) -> None:
    command.add_argument("output", type=Path, metavar="folder", help="that another command wrote")
    command.add_argument("--overwrite", action="store_true", help="replace its report.html")
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _demo(command: Any) -> None:
    _uncertainty(command, 200, 1000)
    _output(command)
