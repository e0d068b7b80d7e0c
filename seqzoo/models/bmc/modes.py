"""The search for the partitions that hold posterior mass, where the chains then start.

With many steps, local modes lie hundreds of nats apart, and an exact move seldom leaves one. So
the search is greedy. It only chooses starts and the ends of jumps, which cannot bias the sampler.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from seqzoo.arguments import listed
from seqzoo.arrays import Bools, Ints
from seqzoo.models.bmc import moves
from seqzoo.models.bmc.collapsed import CollapsedPosterior
from seqzoo.models.bmc.labels import matching_labels, relabelled

# On 316 words in 8 clusters, a search of this form and length reached the best mode in nearly half
# of its runs. Annealing alone, reheating, and exact moves each did so in a quarter or fewer.
_POWERS = np.geomspace(0.02, 1, 50)
_ROUNDS_PER_CLUSTER = 12
_SWEEPS_PER_ROUND = 3
# Six such searches all miss that mode about one time in thirty.
_N_SEARCHES = 6
# Fewer do if all end level with the estimate, as they do where the clusters are clear.
_N_SEARCHES_IF_AGREED = 3
# The rounds of one search may cost about this many log-gamma terms, which take some ten seconds.
_BUDGET = 4e8
# A symbol's memberships are averaged over this many sweeps, after half as many to settle.
_N_SWEEPS = 20
# A thousandth of the mass would be one draw of a default chain.
_NEGLIGIBLE = np.log(1000)
# One partition's probability says only roughly what its mode holds, so this gap is wider.
_RUNNER_UP_GAP = 3 * _NEGLIGIBLE
# As many as a default sample has chains besides the one at the best mode.
_N_RUNNERS_UP = 3


class Visit(NamedTuple):
    """A partition that a search passed through."""

    assignment: Ints
    log_joint: float


@dataclass(frozen=True)
class Mode:
    """What a short run of sweeps says of the partitions near its start.

    Attributes
    ----------
    draw : array
        Its last assignment.
    centre : array
        Each symbol's likeliest cluster.
    is_sure : bool array
        Marks the symbols that keep to that cluster.
    log_mass : float
        The mean log joint probability, plus the entropy of the memberships.
    spread : float
        The standard deviation of the log joint probability, which is a generous error of that.
    """

    draw: Ints
    centre: Ints
    is_sure: Bools
    log_mass: float
    spread: float

    def differs_from(self, other: "Mode", n_clusters: int) -> bool:
        """Tell whether some symbol is surely in one cluster here, and surely in another there."""
        moved = _moved(self.centre, other.centre, n_clusters)
        return bool((moved & self.is_sure & other.is_sure).any())

    def is_negligible_beside(self, other: "Mode") -> bool:
        """Tell whether the other has a thousand times the mass, even allowing for the errors."""
        return other.log_mass - self.log_mass > _NEGLIGIBLE + 2 * (self.spread + other.spread)


class FoundModes(NamedTuple):
    """The modes that may hold mass, the most unlike first, and any reasons for doubt."""

    modes: list[Mode]
    concerns: list[str]
    #: The centres of those that differ from EM's optima, and from each other.
    new_centres: Sequence[Ints] = ()


def find_modes(
    posterior: CollapsedPosterior, optima: Sequence[Ints], rng: np.random.Generator
) -> FoundModes:
    """Weigh EM's optima, and the ends of searches from the first and from random partitions.

    A mode is listed as often as it was reached, with a different draw each time.
    """
    estimate = optima[0]
    if posterior.n_clusters == 1:
        only = Mode(estimate, estimate, np.ones(len(estimate), bool), log_mass=0.0, spread=0.0)
        return FoundModes([only], [])
    searches = _run_searches(posterior, estimate, rng)
    ends = [max(visits, key=_log_joint_of).assignment for visits in searches]
    runners_up = _runners_up(searches, [*optima, *ends], posterior.n_clusters)

    independent = [_weigh(posterior, start, estimate, rng) for start in [*optima, *ends]]
    modes = independent + [_weigh(posterior, start, estimate, rng) for start in runners_up]
    best, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    kept = [mode for mode in others if not mode.is_negligible_beside(best)]
    order = _farthest_first([mode.centre for mode in kept], [best.centre], posterior.n_clusters)
    distinct = modes[: len(optima)]
    for mode in [best, *kept]:
        if all(mode.differs_from(other, posterior.n_clusters) for other in distinct):
            distinct.append(mode)
    return FoundModes(
        modes=[best, *(kept[i] for i in order)],
        concerns=_concerns(posterior, independent, best),
        new_centres=[mode.centre for mode in distinct[len(optima) :]],
    )


def _run_searches(
    posterior: CollapsedPosterior, estimate: Ints, rng: np.random.Generator
) -> list[list[Visit]]:
    """Search from the estimate, and then from random partitions, as far as the budget allows."""
    n_affordable = _count_affordable_sweeps(posterior)
    n_rounds = min(_ROUNDS_PER_CLUSTER * posterior.n_clusters, n_affordable // _SWEEPS_PER_ROUND)
    searches = [_search(posterior, estimate, n_rounds, rng)]
    if n_affordable < len(_POWERS):
        return searches
    while len(searches) < _N_SEARCHES:
        searches.append(_search(posterior, _anneal(posterior, rng), n_rounds, rng))
        levels = [max(map(_log_joint_of, visits)) for visits in searches]
        all_agree = np.ptp([posterior.log_joint(estimate), *levels]) < _NEGLIGIBLE
        if all_agree and len(searches) >= _N_SEARCHES_IF_AGREED:
            break
    return searches


def _count_affordable_sweeps(posterior: CollapsedPosterior) -> int:
    """Each of a symbol's K odds takes four terms for each cluster that it has moves with."""
    n_links = min(posterior.counts.matrix.nnz, posterior.n_symbols * posterior.n_clusters)
    return int(_BUDGET / (4 * posterior.n_clusters * (n_links + posterior.n_symbols)))


def _anneal(posterior: CollapsedPosterior, rng: np.random.Generator) -> Ints:
    assignment = rng.permutation(posterior.n_symbols) % posterior.n_clusters
    for power in _POWERS:
        assignment, _ = posterior.sweep(assignment, rng, power)
    return assignment


def _search(
    posterior: CollapsedPosterior, start: Ints, n_rounds: int, rng: np.random.Generator
) -> list[Visit]:
    """Merge, split and sweep, each time from the most probable partition so far."""
    best = Visit(start, posterior.log_joint(start))
    visits = [best]
    for _ in range(n_rounds):
        assignment = moves.propose_merge_split(posterior, best.assignment, rng)
        for _ in range(_SWEEPS_PER_ROUND):
            assignment, _ = posterior.sweep(assignment, rng)
        visits.append(Visit(assignment, posterior.log_joint(assignment)))
        best = max(best, visits[-1], key=_log_joint_of)
    return visits


def _log_joint_of(visit: Visit) -> float:
    return visit.log_joint


def _runners_up(searches: list[list[Visit]], known: list[Ints], n_clusters: int) -> list[Ints]:
    """Give a few partitions that came close to the best, and are least like those ``known``.

    A greedy search passes through a second mode and leaves it, however nearly equal its mass.
    """
    visits = [visit for search in searches for visit in search]
    lowest = max(map(_log_joint_of, visits)) - _RUNNER_UP_GAP
    close = [visit.assignment for visit in visits if visit.log_joint > lowest]
    order = _farthest_first(close, known, n_clusters)
    return [close[i] for i in itertools.islice(order, _N_RUNNERS_UP)]


def _weigh(
    posterior: CollapsedPosterior, start: Ints, estimate: Ints, rng: np.random.Generator
) -> Mode:
    assignment = relabelled(start, estimate, posterior.n_clusters)
    n_swaps = 0 if posterior.is_exchangeable else posterior.n_clusters**2
    for _ in range(_N_SWEEPS // 2):
        for _ in range(n_swaps):
            assignment = moves.swap_labels(posterior, assignment, rng)
        assignment, _ = posterior.sweep(assignment, rng)
    memberships = np.zeros((posterior.n_symbols, posterior.n_clusters))
    log_joints = []
    for _ in range(_N_SWEEPS):
        assignment, conditionals = posterior.sweep(assignment, rng)
        memberships += conditionals / _N_SWEEPS
        log_joints.append(posterior.log_joint(assignment))
    return Mode(
        draw=assignment,
        centre=memberships.argmax(axis=1),
        is_sure=memberships.max(axis=1) > 1 - 1 / _N_SWEEPS,
        log_mass=float(np.mean(log_joints) + special.entr(memberships).sum()),
        spread=float(np.std(log_joints)),
    )


def _farthest_first(partitions: list[Ints], known: list[Ints], n_clusters: int) -> Iterator[int]:
    """Yield the position of each partition, next always that least like any known or yielded."""

    def distances_to(other: Ints) -> Ints:
        return np.array([_moved(each, other, n_clusters).sum() for each in partitions], np.int64)

    to_nearest = np.min([distances_to(other) for other in known], axis=0)
    for _ in partitions:
        farthest = int(to_nearest.argmax())
        yield farthest
        to_nearest = np.minimum(to_nearest, distances_to(partitions[farthest]))
        to_nearest[farthest] = -1


def _moved(assignment: Ints, other: Ints, n_clusters: int) -> Bools:
    return matching_labels(assignment, other, n_clusters)[assignment] != other


def _concerns(posterior: CollapsedPosterior, independent: list[Mode], best: Mode) -> list[str]:
    """Judge the modes at the optima and at the searches' ends, the estimate's first."""
    at_estimate = independent[0]
    if not at_estimate.is_negligible_beside(best):
        return []
    concerns = [
        "The posterior lies at another partition than the estimate, with a log probability higher "
        f"by about {best.log_mass - at_estimate.log_mass:,.0f}. It moves "
        f"{_name_moved(posterior, at_estimate, best)}. Read the posterior's membership, or give "
        'its likeliest clusters to fit as init={"assignment": labels}.'
    ]
    second = sorted(independent, key=lambda mode: -mode.log_mass)[1]
    if second.is_negligible_beside(best):
        concerns.append(
            "Only one of the searches found the partition at which all chains start, so their "
            "agreement does not rule out a better one. The searches dispute "
            f"{_name_moved(posterior, second, best)}. Compare with another seed, or use fewer "
            "clusters."
        )
    return concerns


def _name_moved(posterior: CollapsedPosterior, mode: Mode, other: Mode) -> str:
    """Name the symbols whose clusters differ, from the commonest."""
    differs = _moved(mode.centre, other.centre, posterior.n_clusters)
    order = np.argsort(-posterior.counts.arrivals, kind="stable")
    return listed(posterior.counts.alphabet[order[differs[order]]])
