"""Measuring tools shared by the benchmarks."""

import json
import resource
import time
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import paper_models as paper
from numpyro_simba.paths.chain import sweep_all
from numpyro_simba.paths.starts import first_chain
from numpyro_simba.paths.sweeper import Relaxation
from numpyro_simba.paths.target import Target
from numpyro_simba.program.space import space_at


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    value: float


class Notebook:
    """Results kept in a file as they come, so that a stopped study goes on where it was."""

    def __init__(self, name, folder=paper.RESULTS):
        folder.mkdir(exist_ok=True)
        self._path = folder / f"{name}.json"
        self._done = json.loads(self._path.read_text()) if self._path.exists() else {}

    def keep(self, name, function, *args):
        if name not in self._done:
            self._done[name] = function(*args)
            draft = self._path.with_suffix(".draft")
            draft.write_text(json.dumps(self._done))
            draft.replace(self._path)
        return self._done[name]


def measure(cases, repeats=5, slow=1.5):
    """The best time of each `(function, *args)`, compiled first.

    The cases take turns, so that a slow spell of the machine does not fall on one of them. A case
    that takes over `slow` seconds is run twice only.
    """
    compiled = {name: _lowered(*case).compile() for name, case in cases.items()}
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


def _lowered(function, *args):
    if isinstance(function, jax.stages.Lowered):
        return function
    return (function if hasattr(function, "lower") else jax.jit(function)).lower(*args)


def first_call(function):
    """The result, and its cost with compilation: seconds and peak gigabytes."""
    started = time.perf_counter()
    result = function()
    return result, (time.perf_counter() - started, peak_gigabytes())


def report_first_call(work, function):
    row(work, f"**{first_call(function)[1][0]:.1f}** s")


def sweep_seconds(*cases):
    """The best time of a tuned sweep of the paths, for each `(model, arguments, params)`."""
    sweeps = {}
    for number, (model, arguments, params) in enumerate(cases):
        space, keys = (
            space_at(model, params, arguments, None),
            jax.random.split(jax.random.key(0), 16),
        )
        target = Target.of(space)
        chain = first_chain(keys[0], space, target, space.point)
        state = chain.paths, chain.tunings
        for key in keys:
            state = sweep_all(key, target, chain.position, *state, Relaxation())[:2]
        sweeps[number] = sweep_all, keys[0], target, chain.position, *state, Relaxation()
    return [each.seconds for each in measure(sweeps, repeats=9).values()]


def peak_gigabytes():
    """Of this process. Linux reports it in KiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def row(work, result, target=""):
    print(f"| {work} | {result} | {target} |", flush=True)
