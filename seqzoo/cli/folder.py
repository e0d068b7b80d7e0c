"""The folder that a subcommand fills."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import seqzoo as sz

_SAVED = "result", "bootstrap", "posterior"
_TABLES = "labels", "summary", "derived", "search", "modes", "segments", "frequencies"
_REPORT = "report.html"


@dataclass(frozen=True)
class OutputFolder:
    """Where results go. Only files with the names above are ever replaced or removed."""

    path: Path
    overwrite: bool

    @property
    def report(self) -> Path:
        """Give the path of the report."""
        return self.path / _REPORT

    @property
    def results(self) -> list[Path]:
        """List the results that are there."""
        names = [_REPORT, *(f"{n}.nc" for n in _SAVED), *(f"{n}.csv" for n in _TABLES)]
        return [self.path / name for name in names if (self.path / name).exists()]

    def checkpoint(self, key: str) -> Path:
        """Give the path of a bootstrap's checkpoint."""
        return self.path / f"checkpoint-{key}.nc"

    def check(self, source: Path | None) -> None:
        """Refuse, before any work, to replace results unasked or the data at all."""
        if source is not None and source.resolve() in [file.resolve() for file in self.results]:
            raise ValueError(f"{source} would be replaced by a result. Name another --output.")
        if self.results and not self.overwrite:
            raise ValueError(
                f"{self.path} already holds results. Name another --output, or add --overwrite."
            )

    def save(self, saved: dict[str, Any]) -> None:
        """Save the results, and remove those of an earlier run."""
        stale = set(self.results)
        for name, result in saved.items():
            sz.save(result, self.path / f"{name}.nc")
            stale.discard(self.path / f"{name}.nc")
        for file in [*stale, *self.path.glob("checkpoint-*.nc")]:
            file.unlink()

    def rewrite_report(self, *, progress: bool) -> None:
        """Write the report from the saved results."""
        if self.report.exists() and not self.overwrite:
            raise ValueError(f"{self.report} exists. Add --overwrite to replace it.")
        files = {name: self.path / f"{name}.nc" for name in _SAVED}
        result = sz.load(files.pop("result"))
        draws = {name: sz.load(file) for name, file in files.items() if file.exists()}
        path = sz.report(result, self.report, **draws, progress=progress)
        print(f"Wrote {path}")
