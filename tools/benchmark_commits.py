"""Times an earlier commit beside the working tree, in turns, as whole processes. Part of tools/benchmark.py."""

import compileall
import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
ROUNDS = 3  # a shared machine's speed wanders by a third, so each time is a median
_FIRST_ANSWER = "import sys, pandas, qsostream; qsostream.classify(pandas.read_parquet(sys.argv[1]), survey='ztf')"


def _seconds(tree: Path, cache: Path, *arguments: object) -> float:
    environment = os.environ | {"PYTHONPATH": str(tree / "stream"), "NUMBA_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def compare(commit: str, data: Path, survey: Path, visits: int, folder: Path) -> Iterator[str]:
    """`survey` is a CSV of Stripe 82 objects, and `data` holds ztf/agn.parquet."""
    earlier = folder / "earlier"
    earlier.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "stream", "schemas"], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
    for tree in (earlier, ROOT):  # as pip does at an install
        compileall.compile_dir(tree / "stream", quiet=1)
    agn = pd.read_parquet(data / "ztf/agn.parquet")
    ids = agn["object_id"].drop_duplicates().sample(100, random_state=0)
    agn = agn[agn["object_id"].isin(ids)]
    agn.to_parquet(folder / "agn.parquet")
    agn[agn["object_id"] == ids.iloc[0]].to_parquet(folder / "one.parquet")
    run = ("-m", "qsostream", "run")
    # In each round a tree starts with an empty cache of its own, which the first two jobs fill.
    jobs = {
        "the first classify": (0, ("-c", _FIRST_ANSWER, folder / "one.parquet")),
        "a first small run": (0, (*run, folder / "one.parquet", "--survey", "ztf", "--workers", 1)),
        "run --workers 2": (visits, (*run, survey, "--workers", 2)),
        "100 real AGN": (len(agn), (*run, folder / "agn.parquet", "--survey", "ztf", "--workers", 1)),
    }
    seconds: dict[str, list[list[float]]] = {name: [[], []] for name in jobs}
    for turn, name, (number, tree) in itertools.product(range(ROUNDS), jobs, enumerate((earlier, ROOT))):
        arguments = jobs[name][1]
        out = ("--out", folder / f"{name}{turn}{number}") if "run" in arguments else ()
        seconds[name][number].append(_seconds(tree, folder / f"cache{turn}{number}", *arguments, *out))
    for name, (count, _) in jobs.items():
        then, now = map(statistics.median, seconds[name])
        each = ", ".join(f"{before / after:.2f}" for before, after in zip(*seconds[name], strict=True))
        rates = f"; {count / then:,.0f} and {count / now:,.0f} of {count:,} messages a second" if count else ""
        yield f"{name}: {then:.1f} s at {commit}, {now:.1f} s now, {then / now:.2f} times as fast ({each}){rates}"
