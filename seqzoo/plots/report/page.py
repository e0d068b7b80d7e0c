"""The sections of a report, and the file."""

import importlib.metadata
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from seqzoo.inference.analysis.checks import check
from seqzoo.inference.analysis.summary import derived, summary
from seqzoo.inference.analysis.verdict import verdict
from seqzoo.inference.methods.bagging.results import Segmentation
from seqzoo.inference.results import Fit
from seqzoo.inference.select import Selection
from seqzoo.io.atomic import PathLike, as_path, replacing, writable
from seqzoo.plots import diagnostics, estimates, searches, segments
from seqzoo.plots.report.describing import describe
from seqzoo.plots.report.findings import Results, add_findings
from seqzoo.plots.report.parts import Grid, Section, Text
from seqzoo.version import __version__

_LIBRARIES = "numpy", "scipy", "pandas", "numba", "pymc", "pytensor", "nutpie", "arviz"
# The checks simulate about this many observations in all.
_SIMULATED, _FEWEST_REPLICATES, _MOST_REPLICATES = 2e7, 59, 399
_DERIVED_DRAWS, _MISFIT = 1000, 0.02


def report(
    result: Fit | Selection | Segmentation,
    path: PathLike,
    *,
    bootstrap: xr.DataTree | None = None,
    posterior: xr.DataTree | None = None,
    title: str | None = None,
    note: str = "",
    figures: Mapping[str, Figure] | None = None,
    progress: bool = True,
) -> Path:
    """Write one HTML file that needs nothing else: no scripts, fonts or links to other files.

    It has the data, the fit, the estimates side by side, diagnostics in words, the model's figures,
    and the seeds and versions. It replaces an earlier file only once it is whole.

    Parameters
    ----------
    result : Fit, Selection or Segmentation
    path : path
    bootstrap, posterior : DataTree, optional
        Those of the fit, or of a selection's best.
    title, note : str, optional
        Plain text for the top of the page.
    figures : mapping, optional
        Your own figures, by caption. They are closed afterwards.
    progress : bool
    """
    writable(path)
    given = {"bootstrap": bootstrap, "posterior": posterior}
    results = {name: own for name, own in given.items() if own is not None}
    main = result.best if isinstance(result, Selection) else result
    if isinstance(main, Segmentation) and not results:
        sections, name = _segmentation(main), "Bagging segmentation"
    elif isinstance(main, Fit):
        sections, name = _fit(main, result, results, progress), type(main.model).__name__
    else:
        raise ValueError(
            "report takes a Fit or a Selection, with any bootstrap= and posterior=, or else a "
            f"Segmentation alone, not {type(result).__name__}."
        )
    for caption, figure in (figures or {}).items():
        next(own for own in sections if own.title == "Findings").add(caption, figure)

    loader = jinja2.PackageLoader(__package__, ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    page = environment.get_template("page.html").render(
        title=title or name, note=note, sections=[*sections, _provenance(main.seed, results)]
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8", "replace")
    return as_path(path)


def _fit(fit: Fit, result: Any, results: Results, progress: bool) -> list[Section]:
    judged = verdict(fit, **results)
    findings = Section("Findings")
    gist = Text(add_findings(fit.model, fit, results, findings))
    checked, misfit = _diagnostics(fit, results, progress)
    overview = [gist, Text(judged.headline, judged.findings, bool(judged.findings)), misfit]
    return [
        Section("In short", [*overview]),
        Section("Data", describe(fit.data)),
        _model(fit, result),
        findings,
        _estimates(fit, results, judged.table.index, progress),
        checked,
    ]


def _model(fit: Fit, result: Any) -> Section:
    starts = fit.starts["log_likelihood"]
    ending = "converged" if fit.converged else "did not converge"
    search = (
        f" EM {ending} after {fit.n_iter:,} iterations, in the best of {len(starts):,} runs."
        if fit.n_iter
        else ""
    )
    scores = {"log-likelihood": fit.log_likelihood} | {"BIC": fit.bic, "ICL": fit.icl}
    section = Section(
        "Fit",
        [
            Text(f"The model is {fit.model}, with {fit.n_parameters:,} free parameters.{search}"),
            Grid.of("Lower criteria are better.", pd.DataFrame({"value": scores})),
        ],
    )
    if isinstance(result, Selection):
        table = result.table.loc[:, (result.table != "").any()]
        chosen = table.index[[own is fit for own in result.fits]]
        section.parts.append(Grid.of(f"The search, by {result.criterion}.", table, chosen))
        section.draw("The criterion of each candidate.", lambda: searches.search_path(result))
    return section


def _estimates(fit: Fit, results: Results, doubted: pd.Index, progress: bool) -> Section:
    table = summary(fit, bootstrap=results.get("bootstrap"), posterior=results.get("posterior"))
    section = Section("Estimates")
    if results:
        spread = table.filter(like="_sd").sum(axis=1)
        table = table[(spread > 0) | (table["em"] != 0)]
        section.draw("Estimates with 95% intervals.", lambda: estimates.intervals(fit, **results))
    else:
        section.parts.append(Text("There are no intervals, which need a bootstrap or a posterior."))
    thinned: dict[str, Any] = {}
    for name, own in results.items():
        sizes = own[name].sizes
        step = -(-sizes["chain"] * sizes["draw"] // _DERIVED_DRAWS)
        thinned[name] = xr.DataTree.from_dict({name: own[name].isel(draw=slice(None, None, step))})
    quantities = derived(fit, **thinned, progress=progress)
    mark = " Rows in doubt are shaded." if len(doubted) else ""
    section.parts += [
        Grid.of(f"The parameters.{mark}", _headed(table), doubted),
        Grid.of("What follows from them.", _headed(quantities)),
    ]
    return section


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    if "ess_bulk" in table:
        table = table.assign(ess_bulk=table["ess_bulk"].map("{:.0f}".format).replace("nan", ""))
    names = {"em": "EM", "r_hat": "R-hat", "ess_bulk": "ESS"}
    return table.rename(columns=lambda name: names.get(name, name.replace("_", " ")))


def _diagnostics(fit: Fit, results: Results, progress: bool) -> tuple[Section, Text]:
    """Give the section on whether the model fits, and its gist."""
    size = fit.model.count_observations(fit.data)
    n = int(np.clip(_SIMULATED / size, _FEWEST_REPLICATES, _MOST_REPLICATES))
    seed = fit.seed or 0
    checked = check(fit, results.get("posterior"), n, seed=seed, progress=progress)
    failed = checked.table[checked.table["p_value"] < _MISFIT]
    points = tuple(
        f"{name.replace('_', ' ').capitalize()} (p = {row.p_value:.3f}): they are {row.worst}."
        for name, row in zip(failed.index, failed.itertuples(), strict=True)
    )
    sentence = (
        "differ from data drawn from the model in:" if points else "pass every check of the model."
    )
    section = Section(
        "Does the model fit?",
        [
            Text(
                f"{n} data sets were drawn from the {checked.source}. A small p-value means that "
                "the real data are unlike them, and so shows something that the model leaves out. "
                "With many observations, a small flaw is enough for that."
            ),
            Grid.of("The checks.", checked.table, failed.index),
        ],
    )
    section.draw(
        "The data against the range of the replicates.", lambda: diagnostics.checks(checked)
    )
    section.draw(
        "Pseudo-residuals, which stay within the bands if the model holds.",
        lambda: diagnostics.residuals(fit, seed=seed),
    )
    return section, Text(f"The data {sentence}", points, bool(points))


def _segmentation(result: Segmentation) -> list[Section]:
    n_states, n_used = result.probabilities.shape[1], len(result.frequencies)
    gist = (
        f"{result.method}, with {result.n_cells:,} cells, cuts the series into "
        f"{len(result.segments):,} segments of {n_used} regimes. The mean entropy is "
        f"{result.mean_entropy:.3f}: 0 if all replicates agree, and 1 if they are at random. That "
        "measures stability, and is no posterior."
    )
    unused = (f"Only {n_used} of the {n_states} states ever won a vote.",) * (n_used < n_states)
    findings = Section("Findings")
    findings.draw(
        "The regimes, and how unsure each step is.", lambda: segments.segmentations(result)
    )
    findings.parts += [
        Grid.of("The shares of the symbols in each regime.", result.frequencies),
        Grid.of("The segments.", result.segments),
        Grid.of("The numbers of cells that were tried.", result.search.set_index("method")),
    ]
    overview = Section("In short", [Text(gist, unused, bool(unused))])
    return [overview, Section("Data", describe(result.data)), findings]


def _provenance(seed: int | None, results: Results) -> Section:
    seeds = {"fit": seed} | {name: own[name].attrs.get("seed") for name, own in results.items()}
    facts = {f"seed of the {k}": "not recorded" if v is None else str(v) for k, v in seeds.items()}
    for name, own in results.items():
        chains = f"{own[name].sizes['chain']} chains of " if name == "posterior" else ""
        facts[f"draws of the {name}"] = f"{chains}{own[name].sizes['draw']:,}"
    versions = {"seqzoo": __version__, "Python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return Section(
        "Seeds and versions",
        [
            Text("; ".join(f"{name}: {value}" for name, value in facts.items()).capitalize() + "."),
            Text(f"Written with {', '.join(f'{k} {v}' for k, v in versions.items())}."),
        ],
    )
