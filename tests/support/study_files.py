"""Simulated CSV files for the four studies of the manual."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from support import households

import numpyro_simba as simba
from examples import farm_outbreak, hospital_ward


def write_study_files(folder):
    names = "people", "tests", "stays", "swabs", "pupils", "contacts", "farms"
    tables = (
        *_households(),
        *hospital_ward.simulated_tables(1),
        *_school(),
        farm_outbreak.simulated_list(1, size=300)[["farm", "x", "y", "notified"]],
    )
    for name, table in zip(names, tables, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)


def _households(size=150):
    people = pd.DataFrame({"id": range(size), "household": np.arange(size) // 3})
    results = pd.DataFrame(households.simulate(0, num_times=20, size=size, tested=0.8).y)
    tests = results.rename_axis(index="week", columns="id").stack().dropna()
    return people.assign(age=people["id"] * 7 % 60), tests.astype(int).reset_index(name="result")


def _school(size=200, num_days=31, num_contacts=6000):
    generator, days = np.random.default_rng(0), pd.date_range("2026-03-02", periods=num_days)
    first, rows = (generator.integers(n, size=num_contacts) for n in (size, num_days - 1))
    pairs = np.c_[first, (first + generator.integers(1, 10, num_contacts)) % size]
    hours = generator.uniform(0.5, 4, num_contacts).round(1)
    hmm = (
        simba.IndividualHMM(("S", "I"), num_individuals=size, num_times=num_days)
        .initial({"I": 0.1})
        .pressure("met", source="I", mixing=simba.Network(pairs, hours, times=rows, symmetric=True))
        .transition("S", "I", rate=lambda t, p: 0.05 * p["met"] + 0.005)
        .transition("I", "S", rate=0.15, stages=2)
        .observe({"S": dist.Bernoulli(0.02), "I": dist.Bernoulli(0.85)})
    )
    results = pd.DataFrame(hmm.simulate(jax.random.key(0)).observations, days, dtype=int)[::3]
    tests = results.rename_axis(index="date", columns="id").stack().reset_index(name="result")
    return tests, pd.DataFrame(pairs, columns=["a", "b"]).assign(date=days[rows], hours=hours)
