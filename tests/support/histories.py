"""Answers along histories that are given, with no fit and no sampler."""

import numpy as np
import pandas as pd

from numpyro_simba.answers.infections import InfectionSampler
from numpyro_simba.answers.routes import find_routes
from numpyro_simba.answers.sources import tabulate
from numpyro_simba.hmm.model import process_of
from numpyro_simba.paths.population import Grid


def sources_along(hmm, histories, times=None, people=None, last_rows=None):
    """`histories` has dimensions (draw, time, individual)."""
    process, generator = process_of(hmm), np.random.default_rng(0)
    dynamics, (num_times, size) = process.dynamics, process.grid
    grid = Grid(process.declared_of, size, process.present, None)
    sampler = InfectionSampler(
        generator, dynamics, find_routes(dynamics, process.grid), grid, hmm.states
    )
    draws = [sampler.draw(dynamics, np.maximum(each, 0)) for each in histories]
    times = pd.Index(range(num_times) if times is None else times)
    people, last_rows = pd.Index(people or range(size)), np.array(last_rows or [num_times] * size)
    return tabulate(draws, times, people, sampler.route_names, last_rows)
