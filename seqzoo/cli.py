"""The ``seqzoo`` command."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

import seqzoo as sz


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand, and give its exit status."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            options.run(options)
        except (ValueError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("seqzoo", description="Find hidden structure in sequences.")
    parser.add_argument("--version", action="version", version=f"seqzoo {sz.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    demo = commands.add_parser(
        "demo",
        help="fit a simulated buoy series by EM, bootstrap and MCMC",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    demo.add_argument("--output", type=Path, default="seqzoo-demo", help="folder for the results")
    demo.add_argument("--seed", type=_count(0), default=1, help="seed of the data and the fits")
    demo.add_argument("--replicates", type=_count(2), default=200, help="bootstrap replicates")
    demo.add_argument("--draws", type=_count(4), default=500, help="draws per chain")
    demo.set_defaults(run=_demo)
    return parser


def _count(minimum: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"expected a whole number of at least {minimum}")
        return int(text)

    return count


def _demo(options: argparse.Namespace) -> None:
    import matplotlib as mpl  # noqa: PLC0415 (slow to import)

    from seqzoo.models.toroidal.paper import simulate_buoy  # noqa: PLC0415 (slow to import)

    mpl.use("agg")
    options.output.mkdir(parents=True, exist_ok=True)
    print(
        "The data are simulated: wind and wave directions drawn from Table 5 of Lagona and\n"
        "Mingione (2023), with a made-up wind speed. The first run compiles for a few minutes."
    )
    data = simulate_buoy(seed=options.seed)
    print("\n1/3 EM")
    fit = sz.fit(sz.ToroidalHSMM(4, covariate_lag=1), data, seed=options.seed)
    print(fit)
    print(f"\n2/3 Bootstrap, {options.replicates} replicates")
    boot = sz.bootstrap(fit, options.replicates, seed=options.seed)
    print(f"\n3/3 MCMC, 4 chains of {options.draws} draws")
    post = sz.sample(
        fit, options.draws, tune=options.draws, seed=options.seed, progress=sys.stdout.isatty()
    )

    table = sz.summary(fit, bootstrap=boot, posterior=post)
    table.to_csv(options.output / "summary.csv")
    print(f"\n{_compact(table)}")
    figures = {
        "intervals": sz.plots.intervals(fit, bootstrap=boot, posterior=post),
        "angles": sz.plots.angles(fit),
        "roses": sz.plots.roses(fit),
        "regimes": sz.plots.regimes(fit),
        "dwell": sz.plots.dwell(fit, posterior=post),
    }
    for name, figure in figures.items():
        figure.savefig(options.output / f"{name}.png", dpi=130)
    print(f"\nSaved summary.csv and {len(figures)} figures in {options.output}")


def _compact(table: pd.DataFrame) -> str:
    """Fit a summary in a terminal, under a row of method names and without fixed entries."""
    free = table[table["posterior_sd"] > 0].round(3).round({"ess_bulk": 0})
    headings = [
        tuple(name.split("_")) if name.startswith(("bootstrap", "posterior")) else ("", name)
        for name in free.columns
    ]
    free = free.astype({"ess_bulk": "Int64"}).rename_axis(index=None)
    return free.set_axis(pd.MultiIndex.from_tuples(headings), axis="columns").to_string()
