"""Brute force over every joint state, in NumPy, sharing no code with the package."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Enumeration:
    """`next_law(t, x, n, own)` is n's law from state `own`, the others having the shares `x`."""

    initial: np.ndarray  # (N, K)
    next_law: Callable
    emission: np.ndarray  # (T, N, K), 1 where nobody looked

    def __post_init__(self):
        self.T, self.N, self.K = self.emission.shape
        self.everyone = list(range(self.N))

    def joint(self, members):
        return list(itertools.product(range(self.K), repeat=len(members)))

    def start(self, members):
        return np.array([self.initial[members, s].prod() for s in self.joint(members)])

    def seen(self, t, members, observed=None):
        keep = np.isin(members, members if observed is None else observed)
        return np.array([self.emission[t, members, s][keep].prod() for s in self.joint(members)])

    def matrix(self, t, members, others):
        """The members' transition matrix, with everyone else as in `others`."""
        joint, rows = self.joint(members), []
        for s in joint:
            x = others.copy()
            x[members] = np.eye(self.K)[list(s)]
            laws = np.array(
                [self.next_law(t, x, n, own) for n, own in zip(members, s, strict=True)]
            )
            rows.append([laws[range(len(members)), to].prod() for to in joint])
        return np.array(rows)

    def population_matrix(self, t):
        return self.matrix(t, self.everyone, np.zeros((self.N, self.K)))

    def forward(self, observed):
        messages = [self.start(self.everyone) * self.seen(0, self.everyone, observed)]
        for t in range(1, self.T):
            predicted = messages[-1] @ self.population_matrix(t - 1)
            messages.append(predicted * self.seen(t, self.everyone, observed))
        return messages

    def exact(self, observed=None):
        """The log probability of the data of the `observed` individuals."""
        return np.log(self.forward(observed)[-1].sum())

    def state_probabilities(self, observed=None, smooth=True):
        forward, backward, result = self.forward(observed), np.ones(self.K**self.N), []
        for t in reversed(range(self.T)):
            result.append(
                self.shares(forward[t] * backward if smooth else forward[t], self.everyone)
            )
            if t:
                seen = self.seen(t, self.everyone, observed)
                backward = self.population_matrix(t - 1) @ (backward * seen)
        return np.array(result[::-1])

    def shares(self, mass, members):
        return np.einsum("j,jmk->mk", mass / mass.sum(), np.eye(self.K)[self.joint(members)])

    def without_feedback(self, members):
        """A copy of the block feels the population, which never feels the copy."""
        mass = np.outer(self.start(self.everyone), self.start(members) * self.seen(0, members))
        for t in range(1, self.T):
            for i, x in enumerate(self.joint(self.everyone)):
                mass[i] = mass[i] @ self.matrix(t - 1, members, np.eye(self.K)[list(x)])
            mass = self.population_matrix(t - 1).T @ mass * self.seen(t, members)
        return np.log(mass.sum())

    def mean_field(self, blocks):
        masses = [self.start(b) * self.seen(0, b) for b in blocks]
        for t in range(1, self.T):
            x = np.zeros((self.N, self.K))
            for block, mass in zip(blocks, masses, strict=True):
                x[block] = self.shares(mass, block)
            masses = self._advance(t, blocks, masses, x)
        return np.log([mass.sum() for mass in masses])

    def conditional(self, blocks):
        """The mean over every sequence of draws from the blocks' filters."""

        def mean(t, masses):
            if t == self.T:
                return np.array([mass.sum() for mass in masses])
            total = 0
            for picks in itertools.product(*(np.flatnonzero(mass) for mass in masses)):
                x, chance = np.zeros((self.N, self.K)), 1.0
                for block, mass, pick in zip(blocks, masses, picks, strict=True):
                    x[block] = np.eye(self.K)[list(self.joint(block)[pick])]
                    chance *= mass[pick] / mass.sum()
                total = total + chance * mean(t + 1, self._advance(t, blocks, masses, x))
            return total

        return np.log(mean(1, [self.start(b) * self.seen(0, b) for b in blocks]))

    def _advance(self, t, blocks, masses, x):
        pairs = zip(blocks, masses, strict=True)
        return [mass @ self.matrix(t - 1, b, x) * self.seen(t, b) for b, mass in pairs]


def members_of(labels):
    return [list(np.flatnonzero(np.asarray(labels) == label)) for label in sorted(set(labels))]
