"""The stages that every subcommand goes through, and the folder that they fill."""

import hashlib
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import seqzoo as sz
from seqzoo.io.atomic import writable
from seqzoo.io.export import write_csv

_SAVED = "result", "bootstrap", "posterior"
_TABLES = "labels", "summary", "derived", "search", "modes", "segments", "frequencies"
_REPORT = "report.html"
# Probabilities are left out of labels.csv beyond this many.
_MOST_CELLS = 5_000_000
_PRINTED_ROWS = 60


@dataclass(frozen=True)
class Folder:
    """Where results go. Only files with the names above are ever replaced or removed."""

    path: Path
    overwrite: bool

    @property
    def results(self) -> list[Path]:
        """List the results that are there."""
        names = [_REPORT, *(f"{n}.nc" for n in _SAVED), *(f"{n}.csv" for n in _TABLES)]
        return [self.path / name for name in names if (self.path / name).exists()]

    def check(self, source: Path | None) -> None:
        """Refuse, before any work, to replace results unasked or the data at all."""
        if source is not None and source.resolve() in [own.resolve() for own in self.results]:
            raise ValueError(f"{source} would be replaced by a result. Name another --output.")
        if self.results and not self.overwrite:
            raise ValueError(
                f"{self.path} already holds results. Name another --output, or add --overwrite."
            )

    def write(self, saved: dict[str, Any]) -> None:
        """Save the results, and remove those of an earlier run."""
        stale = set(self.results)
        for name, result in saved.items():
            sz.save(result, self.path / f"{name}.nc")
            stale.discard(self.path / f"{name}.nc")
        for file in [*stale, *self.path.glob("checkpoint-*.nc")]:
            file.unlink()

    def report_again(self, *, progress: bool) -> None:
        """Write the report from the saved results."""
        if (self.path / _REPORT).exists() and not self.overwrite:
            raise ValueError(f"{self.path / _REPORT} exists. Add --overwrite to replace it.")
        files = {name: self.path / f"{name}.nc" for name in _SAVED}
        result = sz.load(files.pop("result"))
        others = {name: sz.load(file) for name, file in files.items() if file.exists()}
        print(f"Wrote {sz.report(result, self.path / _REPORT, **others, progress=progress)}")


def run(
    options: Namespace,
    read: Callable[[], Any],
    find: Callable[..., Any],
    *,
    figures: Callable[[Any], dict[str, Any]] = lambda _: {},
    note: str = "",
) -> None:
    """Read, fit, resample and sample; then save, tabulate and report."""
    source = getattr(options, "file", None)
    stem = "seqzoo" if source is None else source.name.partition(".")[0]
    folder = Folder(options.output or Path(f"{stem}-{options.command}"), options.overwrite)
    folder.check(source)
    how = {"seed": options.seed, "progress": not options.quiet}

    def stage(text: object) -> None:
        if not options.quiet:
            print(text, file=sys.stderr, flush=True)

    data = read()
    is_new = not folder.path.exists()
    folder.path.mkdir(parents=True, exist_ok=True)
    writable(folder.path / _REPORT)
    stage(f"Fitting {data}. The first run of each method compiles for a minute or so.")
    try:
        result = find(data, **how)
    except BaseException:
        if is_new:
            folder.path.rmdir()
        raise
    main, others = getattr(result, "best", result), {}
    print(main)
    if getattr(options, "bootstrap", 0):
        stage(f"Bootstrap of {options.bootstrap:,} replicates")
        others["bootstrap"] = sz.bootstrap(
            main, options.bootstrap, checkpoint=_checkpoint(folder, options), **how
        )
    try:
        if getattr(options, "mcmc", 0):
            stage(f"MCMC, {options.chains} chains of {options.mcmc:,} draws")
            others["posterior"] = _sample(main, options)
    finally:  # A posterior that fails or is interrupted costs nothing else.
        folder.write({"result": result, **others})

    stage("Writing the tables and the report")
    tables = _tables(result, main, others, how["progress"])
    for name, table in tables.items():
        write_csv(table, folder.path / f"{name}.csv")
    if others:
        print(f"\n{_compact(tables['summary'])}\n\n{sz.verdict(main, **others)}")
    title = f"{'A simulated buoy' if source is None else source.name}: seqzoo {options.command}"
    sz.report(
        result,
        folder.path / _REPORT,
        **others,
        title=title,
        note=note,
        figures=figures(main),
        progress=how["progress"],
    )
    print(f"\nWrote {', '.join(file.name for file in folder.results)} in {folder.path}")


def _checkpoint(folder: Folder, options: Namespace) -> Path:
    """Name the file after the flags that decide the replicates, so that another run is new."""
    free = {
        "run",
        "overwrite",
        "quiet",
        "output",
        "bootstrap",
        "mcmc",
        "tune",
        "chains",
        "target_accept",
    }
    flags = sorted((name, str(value)) for name, value in vars(options).items() if name not in free)
    return folder.path / f"checkpoint-{hashlib.sha256(repr(flags).encode()).hexdigest()[:8]}.nc"


def _sample(fit: sz.Fit, options: Namespace) -> Any:
    tune = min(options.mcmc, 1000) if options.tune is None else options.tune
    more: dict[str, Any] = (
        {} if options.target_accept is None else {"target_accept": options.target_accept}
    )
    shown = not options.quiet and sys.stderr.isatty()
    return sz.sample(
        fit,
        options.mcmc,
        tune=tune,
        chains=options.chains,
        seed=options.seed,
        progress=shown,
        **more,
    )


def _tables(
    result: Any, main: Any, others: dict[str, Any], progress: bool
) -> dict[str, pd.DataFrame]:
    if isinstance(main, sz.Segmentation):
        labels = pd.concat([main.labels, main.entropy, main.probabilities.add_prefix("p_")], axis=1)
        names = "segments", "frequencies", "search"
        return {"labels": labels} | {name: getattr(main, name) for name in names}
    tables = {
        "labels": main.predict().to_frame(),
        "summary": sz.summary(main, **others),
        "derived": sz.derived(main, **others, progress=progress),
    }
    if len(tables["labels"]) * (tables["labels"].max(axis=None) + 1) <= _MOST_CELLS:
        chances = main.predict_proba()
        tables["labels"][[f"p_{k}" for k in chances]] = chances.to_numpy()
    if isinstance(main.data, sz.Angles) and len(main.data.series) > 1:
        tables["labels"].insert(0, "series", main.data.series[main.data.series_codes])
    if isinstance(main.model, sz.VariableBlockHMM):
        found = sz.modal_clusters(main)
        tables["modes"] = pd.concat([found.sizes, found.modes], axis=1)
    return tables | ({"search": result.table} if isinstance(result, sz.Selection) else {})


def _compact(table: pd.DataFrame) -> str:
    """Fit a summary in a terminal, under a row of method names and without fixed entries."""
    free = table[table.filter(like="_sd").sum(axis=1) > 0].round(3).rename_axis(index=None)
    if "ess_bulk" in free:
        free["ess_bulk"] = free["ess_bulk"].round().astype("Int64")
    headings = [
        tuple(name.split("_")) if name.startswith(("bootstrap", "posterior")) else ("", name)
        for name in free.columns
    ]
    return free.set_axis(pd.MultiIndex.from_tuples(headings), axis=1).to_string(
        max_rows=_PRINTED_ROWS
    )
