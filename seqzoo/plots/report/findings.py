"""What each model found: its own tables and figures."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.inference.methods.blocks.modal_clusters import modal_clusters
from seqzoo.inference.results import Fit
from seqzoo.models.blocks.model import VariableBlockHMM
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.hmm.model import ToroidalHSMM
from seqzoo.models.mixture.model import HMMMixture
from seqzoo.plots import chains, clusters, sequences, torus
from seqzoo.plots.dwell import dwell
from seqzoo.plots.report.parts import Grid, Section, Text

type Results = dict[str, Any]

_MEMBERS = 12


@functools.singledispatch
def add_findings(model: Any, fit: Fit, results: Results, section: Section) -> str:
    """Add what a model is for, and give its gist. ``results`` has any bootstrap and posterior."""
    return f"The model finds {_shares(fit.predict(), 'the data')}."


def _shares(labels: pd.Series, whole: str) -> str:
    shares = labels.value_counts(normalize=True).sort_index()
    if len(shares) == 1:
        return f"one {labels.name} in {whole}"
    each = ", ".join(f"{share:.{int(share < 0.01)}%}" for share in shares[:10])
    return f"{len(shares):,} {labels.name}s, with {each}{', ...' * (len(shares) > 10)} of {whole}"


@add_findings.register
def _toroidal(model: ToroidalHSMM, fit: Fit, results: Results, section: Section) -> str:
    section.parts.append(Text("Each state is a regime with its own pair of typical directions."))
    section.draw("The series, coloured by its likeliest state.", lambda: torus.regimes(fit))
    section.draw("The angles, and each state's density.", lambda: torus.angles(fit))
    section.draw("The directions in each state.", lambda: torus.roses(fit))
    if model.n_states > 1:
        section.draw("How long each regime lasts.", lambda: dwell(fit, **results))
    return f"The model finds {_shares(fit.predict(), 'the steps')}."


@add_findings.register(CategoricalHMM)
@add_findings.register(HMMMixture)
def _symbols(model: Any, fit: Fit, results: Results, section: Section) -> str:
    kind = (
        "Each cluster of sequences has its own hidden states."
        if isinstance(model, HMMMixture)
        else ""
    )
    section.parts.append(Text(f"{kind} A hidden state has its own chances of showing each symbol."))
    section.draw(
        "The moves between states, and the symbols that each shows.",
        lambda: sequences.heatmaps(fit),
    )
    if len(fit.data) > 1:
        section.draw(
            "The shares of the symbols at each step.", lambda: sequences.distributions(fit)
        )
        section.draw("The sequences themselves.", lambda: sequences.index_plot(fit))
    return f"The model finds {_shares(fit.predict(), 'the sequences' if kind else 'the steps')}."


@add_findings.register
def _blocks(model: VariableBlockHMM, fit: Fit, results: Results, section: Section) -> str:
    found = modal_clusters(fit)
    section.parts += [
        Text(
            f"The rows climb to {found.n_clusters:,} modes of the fitted density, each a cluster."
        ),
        Grid.of(
            "Each cluster's size and mode.",
            pd.concat([found.sizes, found.modes.iloc[:, :12]], axis=1),
        ),
    ]
    section.draw("The clusters on the columns that part them most.", lambda: clusters.pairs(found))
    section.draw("The modes of the largest clusters.", lambda: clusters.modes(found))
    if found.n_clusters > 2:
        section.draw("How the modes join.", lambda: clusters.hierarchy(found))
    return f"The model finds {_shares(found.labels, 'the rows')}."


@add_findings.register
def _chain(model: BlockMarkovChain, fit: Fit, results: Results, section: Section) -> str:
    labels = fit.predict().iloc[np.argsort(-fit.data.transitions.arrivals, kind="stable")]
    table = pd.DataFrame(
        {
            "symbols": labels.value_counts().sort_index(),
            "commonest": labels.groupby(labels).apply(
                lambda own: ", ".join(map(str, own.index[:_MEMBERS]))
            ),
        }
    )
    section.parts += [
        Text("The symbols of a cluster lead to, and are reached from, the same clusters."),
        Grid.of("The clusters.", table),
    ]
    section.draw("The counts of transitions, sorted by cluster.", lambda: chains.counts(fit))
    if model.order == 1:
        section.draw("The likeliest moves between clusters.", lambda: chains.cluster_graph(fit))
    return f"The model finds {_shares(labels, 'the symbols')}."
