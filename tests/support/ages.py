"""Random models with ages, entries and introductions, and their laws by brute force.

The oracle follows the manual's words with dictionaries and SciPy, and shares no code with the
package. The states are S, E and I, and the features are:

- stay: E lasts a gamma time; fork: or else a fixed one, and then returns to S;
- second: I lasts a log-normal time, which differs by individual; cut: a rate competes with E's;
- start: one can be in E or I at row 0; present: individual 0 leaves, and comes back;
- profile: of the age in (E, I); own: of that in I; titre: an emission by the age in (E, I);
- entry: I is reported on entry; introduce: everyone is one group.
"""

import functools
import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import numpyro_simba as simba

S, E, I = range(3)  # noqa: E741
DT, FIXED, OLDEST = 0.5, 2, 60


class Person(NamedTuple):
    state: int
    age: int  # in that state
    infected_for: int
    entered: bool


def rounded(law):
    """P(k) for k from 0 up."""
    return np.diff(np.append([0, 0], law.cdf((np.arange(1, 4 * OLDEST) + 0.5) * DT)))


class Design:
    def __init__(self, features, size=2, num_times=4, seed=0):
        self.has, self.N, self.T = set(features.split()).__contains__, size, num_times
        rng = np.random.default_rng(seed)
        self.theta = rng.uniform(0.7, 1.3, 4)
        self.medians = rng.uniform(0.5, 0.9, size)
        self.first = np.array([0.5, 0.3, 0.2] if self.has("start") else [1, 0, 0])
        self.there = np.ones((num_times, size), bool)
        self.there[1, 0] = not self.has("present")

    def hmm(self, theta=None):
        beta, shape, wane, peak = self.theta if theta is None else theta
        has = self.has
        hmm = simba.IndividualHMM(("S", "E", "I"), num_individuals=self.N, num_times=self.T, dt=DT)
        hmm = hmm.initial({"E": 0.3, "I": 0.2}) if has("start") else hmm
        hmm = hmm.present(self.there) if has("present") else hmm
        hmm = hmm.introduce({"E": 0.7, "I": 0.3}) if has("introduce") else hmm
        if has("own"):
            hmm = hmm.pressure("p", source="I", profile=lambda age: jnp.exp(-wane * age))
        else:
            profile = dist.Weibull(wane, 1.5) if has("profile") else None
            hmm = hmm.pressure("p", source=("E", "I"), profile=profile)
        hmm = hmm.transition("S", "E", rate=lambda t, p: 2 * beta * p["p"] + 0.6)
        if has("stay"):
            share = 0.6 if has("fork") else None
            hmm = hmm.transition("E", "I", stay=dist.Gamma(3 * shape, 4.0), prob=share)
            hmm = hmm.transition("E", "S", stay=FIXED * DT, prob=0.4) if has("fork") else hmm
        if has("cut") or not has("stay"):
            hmm = hmm.transition("E", "I", rate=0.9)
        if has("second"):
            hmm = hmm.transition("I", "S", stay=dist.LogNormal(np.log(self.medians), 0.4))
        else:
            hmm = hmm.transition("I", "S", rate=0.7)
        if has("titre"):
            infected = lambda age: dist.Normal(peak + age, 0.7)  # noqa: E731
            hmm = hmm.observe({"S": dist.Normal(0.0, 0.7), ("E", "I"): infected})
        else:
            hmm = hmm.observe({"S": dist.Bernoulli(0.2), ("E", "I"): dist.Bernoulli(0.6 * peak)})
        return hmm.observe(simba.Reported({"I": 0.8}, on_entry=has("entry")))

    @functools.cache  # noqa: B019
    def endings(self, n, state):
        """For each target, the chance of each length of stay that ends there."""
        if state == E and self.has("stay"):
            gamma = rounded(stats.gamma(3 * self.theta[1], scale=1 / 4))
            fixed = np.arange(len(gamma)) == FIXED
            return {I: 0.6 * gamma, S: 0.4 * fixed} if self.has("fork") else {I: gamma}
        if state == I and self.has("second"):
            return {S: rounded(stats.lognorm(0.4, scale=self.medians[n]))}
        return {}

    @functools.cache  # noqa: B019
    def surviving(self, n, state, age):
        return sum(each[age + 1 :].sum() for each in self.endings(n, state).values())

    def newcomer(self, t, n):
        if not self.there[t, n]:
            return {Person(S, 0, 0, False): 1.0}
        law = {}
        for state in np.flatnonzero(self.first):
            weights = [1.0]
            if self.endings(n, state):
                weights = [self.surviving(n, state, age) for age in range(OLDEST)]
            for age, weight in enumerate(np.array(weights) / sum(weights)):
                if weight > 1e-9:
                    law[Person(state, age, 0, False)] = self.first[state] * weight
        return law

    @functools.cache  # noqa: B019
    def sent(self, person):
        if self.has("own"):
            return (person.state == I) * math.exp(-self.theta[2] * person.age * DT)
        generation = rounded(stats.weibull_min(1.5, scale=self.theta[2]))
        weight = generation[person.infected_for + 1] / DT if self.has("profile") else 1.0
        return (person.state != S) * weight

    def moved(self, person, state):
        goes_on = S not in (person.state, state)
        age = person.age + 1 if state == person.state else 0
        return Person(state, age, goes_on * (person.infected_for + 1), state != person.state)

    def step(self, t, n, person, sent):
        """The law of n's next row, given what everyone sends."""
        if not self.there[t : t + 2, n].all():
            return self.newcomer(t + 1, n)
        pressure = sum(sent[m] for m in range(self.N) if m != n and self.there[t, m])
        rate = [
            2 * self.theta[0] * pressure + 0.6,
            0.9 * (self.has("cut") or not self.has("stay")),
            0.7 * (not self.has("second")),
        ][person.state]
        unmoved = math.exp(-rate * DT)
        law = defaultdict(float, {(person.state + 1) % 3: 1 - unmoved, person.state: unmoved})
        if endings := self.endings(n, person.state):
            now = self.surviving(n, person.state, person.age)
            law[person.state] *= self.surviving(n, person.state, person.age + 1) / now
            for target, lengths in endings.items():
                law[target] += unmoved * lengths[person.age + 1] / now
        return {self.moved(person, state): p for state, p in law.items() if p > 0}

    def seen(self, t, n, person, y):
        test, report = y[t, n]
        chance, is_infected = 1.0, person.state != S
        if not np.isnan(test) and self.has("titre"):
            mean = is_infected * (self.theta[3] + person.infected_for * DT)
            chance = math.exp(-(((test - mean) / 0.7) ** 2) / 2) / (0.7 * math.sqrt(2 * math.pi))
        elif not np.isnan(test):
            positive = 0.6 * self.theta[3] if is_infected else 0.2
            chance = positive if test else 1 - positive
        q = 0.8 * (person.state == I and (person.entered or not self.has("entry")))
        return chance * (1 if np.isnan(report) else 1 - q if report == -1 else q * (report == I))

    def first_populations(self):
        everyone = _product([self.newcomer(0, n) for n in range(self.N)])
        return {(people, self.has("introduce")): p for people, p in everyone.items()}

    def next_populations(self, t, people, is_waiting):
        sent = [self.sent(person) for person in people]
        laws = [self.step(t, n, person, sent) for n, person in enumerate(people)]
        held = [n for n, x in enumerate(people) if x.state == S and self.there[t : t + 2, n].all()]
        if not (is_waiting and held):
            return {(after, is_waiting): p for after, p in _product(laws).items()}
        for n in held:
            laws[n] = {self.moved(people[n], S): 1.0}
        now = 1 / (self.T - 1 - t)
        found = {(after, True): p * (1 - now) for after, p in _product(laws).items() if now < 1}
        for n in held:
            case = {self.moved(people[n], E): 0.7, self.moved(people[n], I): 0.3}
            for after, p in _product([*laws[:n], case, *laws[n + 1 :]]).items():
                found[after, False] = p * now / len(held)
        return found

    def exact(self, y, keep=lambda t, people: True):
        """The log probability of the data, and of the event that `keep` holds at every row."""
        masses = self.first_populations()
        for t in range(self.T):
            masses = {
                key: p * math.prod(self.seen(t, n, x, y) for n, x in enumerate(key[0]))
                for key, p in masses.items()
                if keep(t, key[0])
            }
            if t < self.T - 1:
                masses = _pushed(masses, lambda key, t=t: self.next_populations(t, *key))
        return np.log(sum(masses.values()))

    def filters(self, y, t=0, before=None, sent=None):
        """Each individual's unnormalised filter at row t."""
        results = []
        for n in range(self.N):
            law = self.newcomer(0, n)
            if t:
                law = _pushed(before[n], lambda person, n=n: self.step(t - 1, n, person, sent))
            results.append({x: p * self.seen(t, n, x, y) for x, p in law.items()})
        return results

    def mean_field(self, y):
        masses = self.filters(y)
        for t in range(1, self.T):
            sent = [sum(self.sent(x) * p for x, p in m.items()) / sum(m.values()) for m in masses]
            masses = self.filters(y, t, masses, sent)
        return np.log([sum(each.values()) for each in masses])

    def conditional(self, y):
        def mean(t, masses):
            totals = np.array([sum(each.values()) for each in masses])
            if t == self.T:
                return totals
            draws = _product([_pushed(each, lambda x: {self.sent(x): 1.0}) for each in masses])
            terms = (p * mean(t + 1, self.filters(y, t, masses, x)) for x, p in draws.items() if p)
            return sum(terms) / totals.prod()

        return np.log(mean(1, self.filters(y)))

    def unconditional(self, y):
        """A copy of each individual feels the population, which never feels the copy."""

        def onwards(t, n, key):
            population, copy = key
            own = self.step(t, n, copy, [self.sent(person) for person in population[0]])
            own = {x: p * self.seen(t + 1, n, x, y) for x, p in own.items()}
            return _product([self.next_populations(t, *population), own])

        results = []
        for n, first in enumerate(self.filters(y)):
            masses = _product([self.first_populations(), first])
            for t in range(self.T - 1):
                masses = _pushed(masses, functools.partial(onwards, t, n))
            results.append(sum(masses.values()))
        return np.log(results)


def _product(laws):
    outcomes = itertools.product(*(law.items() for law in laws))
    return {tuple(x for x, _ in each): math.prod(p for _, p in each) for each in outcomes}


def _pushed(masses, law_of):
    after = defaultdict(float)
    for key, mass in masses.items():
        for outcome, p in law_of(key).items() if mass else ():
            after[outcome] += mass * p
    return after
