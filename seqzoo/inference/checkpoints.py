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
    work: str
    seed: Seed
    outcomes: list[Outcome]

    @classmethod
    def open(cls, path: PathLike | None, work: Any, seed: Seed) -> Self:
        """Resume the same ``work`` if the file exists. With no seed, its own is used."""
        chosen = resolve_seed(seed)
        if path is None:
            return cls(None, "", chosen, [])
        if not isinstance(chosen, int):
            raise ValueError("With checkpoint=, seed must be a whole number or left out.")
        file = writable(path)
        fresh = cls(file, fingerprint(work), chosen, [])
        if not file.exists():
            return fresh
        saved = load(path)
        same = isinstance(saved, dict) and saved.get("checkpoint_of") == fresh.work
        if not same or seed not in (None, saved["seed"]):
            raise ValueError(
                f"{path} is not a checkpoint of this fit with this seed and these settings. Name "
                "another file, or delete it to start again."
            )
        rows = (
            dict(zip(saved["values"], row, strict=True))
            for row in zip(*saved["values"].values(), strict=True)
        )
        outcomes = [Failure(reason) if reason else next(rows) for reason in saved["failures"]]
        return cls(fresh.path, fresh.work, saved["seed"], outcomes)

    def extend(self, outcomes: Iterable[Outcome]) -> None:
        """Add outcomes as they come, and write whatever has come however the run ends."""
        due = time.monotonic() + SECONDS
        try:
            for outcome in outcomes:
                self.outcomes.append(outcome)
                if (now := time.monotonic()) > due:
                    self._write()
                    due = time.monotonic() + max(SECONDS, 20 * (time.monotonic() - now))
        finally:
            self._write()

    def _write(self) -> None:
        if self.path is None:
            return
        rows = [own for own in self.outcomes if not isinstance(own, Failure)]
        state = {
            "checkpoint_of": self.work,
            "seed": self.seed,
            "failures": [own.reason if isinstance(own, Failure) else "" for own in self.outcomes],
            "values": {key: np.array([row[key] for row in rows]) for key in next(iter(rows), ())},
        }
        save(state, self.path)
