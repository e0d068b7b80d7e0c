"""What the benchmarks share: timing side by side, peak memory, and the public data."""

import functools
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import timeit
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

#: The studies draw from seeds that no test uses. Set it to try a method before measuring it.
FIRST_SEED = int(os.environ.get("SEQZOO_FIRST_SEED", 10_000))
DATA = Path(os.environ.get("SEQZOO_DATA", Path(__file__).parents[2] / "shared" / "data"))
if DATA.is_dir():
    os.environ["SEQZOO_DATA"] = str(DATA)  # For seqzoo.datasets.


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"{name} is not in {DATA}. Set SEQZOO_DATA to the folder that holds it.")
    return DATA / name


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def seconds(calls: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Give each call's best time. The calls take turns, so that load on the machine hits all."""
    timers = {name: timeit.Timer(call) for name, call in calls.items()}
    for call in calls.values():
        call()
    counts = {name: timer.autorange()[0] for name, timer in timers.items()}
    times = [{n: timers[n].timeit(counts[n]) / counts[n] for n in calls} for _ in range(rounds)]
    return {name: min(taken[name] for taken in times) for name in calls}


def allocated_megabytes(call: Callable[[], object]) -> float:
    """Give the peak of what one call allocates through Python, NumPy and numba."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


class Row(NamedTuple):
    """A line of the speed table. Times are in seconds, and memory in MB."""

    measure: str
    peer: str
    ours: float
    theirs: float
    our_memory: float | None = None
    their_memory: float | None = None


def race(
    measure: str,
    ours: Callable[[], object],
    peers: Mapping[str, Callable[[], object]],
    per: int = 1,
) -> Iterator[Row]:
    """Time a call beside its peers. Each call does the work ``per`` times."""
    taken = seconds({"": ours, **peers}, rounds=5)
    for name, call in peers.items():
        memory = None if name == "dynamax" else allocated_megabytes(call)  # XLA has its own heap.
        yield Row(
            measure, name, taken[""] / per, taken[name] / per, allocated_megabytes(ours), memory
        )


def peak_megabytes() -> float:
    """Give this process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def for_each_seed[Result](task: Callable[..., Result], n: int) -> list[Result]:
    """Give ``task(seed, progress=, executor=)`` for n seeds, in a process for each core."""
    seeds = range(FIRST_SEED, FIRST_SEED + n)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(functools.partial(_on_one_core, task), seeds))


def _on_one_core[Result](task: Callable[..., Result], seed: int) -> Result:
    from seqzoo.cores import run_in_batch

    warnings.simplefilter("ignore")  # Every data set counts, whatever it does.
    with ThreadPoolExecutor(1) as thread:
        return run_in_batch("study", lambda: task(seed, progress=False, executor=thread))


def in_new_process(
    module: str, *arguments: object, python: str = sys.executable, **env: str
) -> str:
    """Run a benchmark module afresh, and give what it prints."""
    command = [python, "-m", module, *map(str, arguments)]
    return subprocess.check_output(
        command, text=True, env=os.environ | env, cwd=Path(__file__).parents[1]
    ).strip()
