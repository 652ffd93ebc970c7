"""Measuring tools shared by the benchmarks."""

import resource
import time
from typing import NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    value: float


def measure(cases, repeats=5, slow=1.5):
    """The best time of each `(function, *args)`, compiled first.

    The cases take turns, so that a slow spell of the machine does not fall on one of them. A case
    that takes over `slow` seconds is run twice only.
    """
    compiled = {name: jax.jit(case[0]).lower(*case[1:]).compile() for name, case in cases.items()}
    times, values = {name: [] for name in cases}, {}
    for turn in range(repeats):
        for name, case in cases.items():
            if turn < 2 or min(times[name]) < slow:
                started = time.perf_counter()
                result = jax.block_until_ready(compiled[name](*case[1:]))
                times[name].append(time.perf_counter() - started)
                values[name] = float(np.sum(jax.tree.leaves(result)[0]))
    return {
        name: Timing(
            min(times[name]),
            compiled[name].memory_analysis().temp_size_in_bytes / 1e6,
            values[name],
        )
        for name in cases
    }


def peak_gigabytes():
    """Of this process. Linux reports it in KiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def row(work, result, target=""):
    print(f"| {work} | {result} | {target} |", flush=True)
