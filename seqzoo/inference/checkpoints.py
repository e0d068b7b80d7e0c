"""Keep a long run's finished part on disk, so that it can go on after an interruption."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from seqzoo.arguments import Seed, resolve_seed
from seqzoo.inference.failures import Failure
from seqzoo.io.atomic import PathLike, writable
from seqzoo.io.storage.files import fingerprint, load, save

type Outcome = dict[str, Any] | Failure

#: The file is written at most this often, and takes at most a twentieth of the time.
SECONDS = 2.0


@dataclass
class Checkpoint:
    """The outcomes so far, in order: each a mapping of arrays, or a failure."""

    path: Path | None
    work_fingerprint: str
    seed: Seed
    outcomes: list[Outcome]
    #: How many of them come from a file of format 1, whose EM could stop short of the maximum.
    n_by_relative_gain: int = 0

    @classmethod
    def open(cls, path: PathLike | None, work: Any, seed: Seed) -> Self:
        """Resume the same ``work`` if the file exists. With no seed, the file's is used."""
        resolved_seed = resolve_seed(seed)
        if path is None:
            return cls(path=None, work_fingerprint="", seed=resolved_seed, outcomes=[])
        if not isinstance(resolved_seed, int):
            raise ValueError("With checkpoint=, seed must be a whole number or left out.")
        file = writable(path)
        work_fingerprint = fingerprint(work)
        if not file.exists():
            return cls(file, work_fingerprint, resolved_seed, outcomes=[])
        saved = load(path)
        same_work = isinstance(saved, dict) and saved.get("checkpoint_of") == work_fingerprint
        if not same_work or seed not in (None, saved["seed"]):
            raise ValueError(
                f"{path} is not a checkpoint of this fit with this seed and these settings. Name "
                "another file, or delete it to start again."
            )
        columns = saved["values"]
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        outcomes = [Failure(reason) if reason else next(rows) for reason in saved["failures"]]
        n_by_relative_gain = saved.get("n_by_relative_gain", len(outcomes))
        return cls(file, work_fingerprint, saved["seed"], outcomes, n_by_relative_gain)

    def extend(self, outcomes: Iterable[Outcome]) -> None:
        """Add outcomes as they come, and write whatever has come however the run ends."""
        due = time.monotonic() + SECONDS
        try:
            for outcome in outcomes:
                self.outcomes.append(outcome)
                now = time.monotonic()
                if now > due:
                    self._write()
                    write_seconds = time.monotonic() - now
                    due = time.monotonic() + max(SECONDS, 20 * write_seconds)
        finally:
            self._write()

    def _write(self) -> None:
        if self.path is None:
            return
        rows = [outcome for outcome in self.outcomes if not isinstance(outcome, Failure)]
        names = list(rows[0]) if rows else []
        reasons = [
            outcome.reason if isinstance(outcome, Failure) else "" for outcome in self.outcomes
        ]
        state = {
            "checkpoint_of": self.work_fingerprint,
            "seed": self.seed,
            "failures": reasons,
            "n_by_relative_gain": self.n_by_relative_gain,
            "values": {name: np.array([row[name] for row in rows]) for name in names},
        }
        save(state, self.path)
