"""Time and memory of reading clean CSV files of a million rows, against ``pandas.read_csv``.

Each reading runs in a new process, three times. Memory is the peak beyond that after the imports.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import seqzoo as sz
from benchmarks.measuring import hardware, in_new_process, peak_megabytes

ROWS = 1_000_000
READERS = {
    "points": sz.read_points,
    "angles": lambda path: sz.read_angles(path, angles=["wind", "wave"], covariates="speed"),
    "timed angles": lambda path: sz.read_angles(path, angles=["wind", "wave"], covariates="speed"),
    "wide": sz.read_sequences,
    "long": lambda path: sz.read_sequences(path, id="id", time="time", state="state"),
}
# What makes pandas parse the dates and number the symbols too.
TYPED = {
    "timed angles": {"parse_dates": ["time"]},
    "wide": {"dtype": "category"},
    "long": {"dtype": {"state": "category"}},
}


def table(name: str) -> pd.DataFrame:
    rng, states = np.random.default_rng(0), np.array(["school", "work", "home", "retired"])
    if name == "points":
        return pd.DataFrame(rng.normal(size=(ROWS, 8)).round(6)).add_prefix("x")
    if name == "wide":
        return pd.DataFrame(rng.choice(states, (ROWS, 8))).add_prefix("t")
    if name == "long":
        ids, times = np.divmod(np.arange(ROWS), 100)
        return pd.DataFrame({"id": ids, "time": times, "state": rng.choice(states, ROWS)})
    angles = pd.DataFrame(
        rng.uniform(0, 360, (ROWS, 3)).round(2), columns=["wind", "wave", "speed"]
    )
    stamps = {"time": pd.date_range("2000", periods=ROWS, freq="10min")}
    return angles.assign(**stamps if name == "timed angles" else {})


def measure(name: str, path: str) -> None:
    before, began = peak_megabytes(), time.perf_counter()
    if name in READERS:
        READERS[name](path)
    else:
        pd.read_csv(path, **TYPED.get(name.removeprefix("typed "), {}))
    print(time.perf_counter() - began, peak_megabytes() - before)


def main() -> None:
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        for name in READERS:
            table(name).to_csv(path := Path(folder, "table.csv"), index=False)
            runs = [
                [
                    in_new_process(__spec__.name, reader, path).split()
                    for reader in (name, "plain", f"typed {name}")
                ]
                for _ in range(3)
            ]
            ours, theirs, typed = np.array(runs, float).min(axis=0)
            print(
                f"{name}: {ours[0]:.2f} s, {ours[0] / theirs[0]:.1f} times pandas and "
                f"{ours[0] / typed[0]:.1f} times with the same types; "
                f"{ours[1]:.0f} MB, {ours[1] / theirs[1]:.1f} times"
            )


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
