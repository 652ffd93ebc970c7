"""gemlib's sampler on the model of examples/farm_outbreak.py, in effective draws a second.

Usage: python benchmarks/gemlib_peer.py FILE [--seconds S]

gemlib needs an older JAX, so run this in an environment of its own: pip install gemlib pandas.
The chain starts at the truth. Compilation and the first fifth of the run are not counted.
"""

import argparse
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import tensorflow_probability.substrates.jax as tfp
from gemlib import mcmc
from gemlib.distributions import DiscreteTimeStateTransitionModel

NUM_ROWS, CUTOFF = 60, 4.0
PRIOR_MEDIANS, TRUTH = np.array([0.02, 2.0, 0.4]), np.array([0.04, 1.0, 0.2], np.float32)
# From S to I to notified. Step 0 seeds the outbreak, so step t ends at row t.
INCIDENCE = np.array([[-1, 0], [1, -1], [0, 1]], np.float32)


class Position(NamedTuple):
    logs: jax.Array
    events: jax.Array


def posterior(farms, start):
    places = farms[["x", "y"]].to_numpy()
    distances = np.linalg.norm(places[:, None] - places, axis=-1).astype(np.float32)
    reach = (distances <= CUTOFF) * (distances > 0) * farms["infectivity"].to_numpy(np.float32)
    susceptibility = farms["susceptibility"].to_numpy(np.float32)

    def log_density(logs, events):
        beta, psi, gamma = jnp.exp(logs)
        kernel = reach * psi / (distances**2 + psi**2)

        def infection(t, state):
            rate = beta * susceptibility * (kernel @ state[:, 1]) + 2e-5
            return jnp.where(t == 0, -np.log1p(-0.004), rate)

        rates = infection, lambda t, state: gamma
        model = DiscreteTimeStateTransitionModel(rates, INCIDENCE, start, NUM_ROWS)
        return model.log_prob(events) - ((logs - np.log(PRIOR_MEDIANS)) ** 2).sum() / 2

    return log_density


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--seconds", type=float, default=240)
    args = parser.parse_args()
    farms = pd.read_csv(args.file)
    start, days = np.tile(np.float32([1, 0, 0]), (len(farms), 1)), farms["notified"].to_numpy()
    events = np.arange(NUM_ROWS)[:, None, None] == np.c_[np.maximum(days - 5, 0), days]

    def on_events(algorithm):
        return mcmc.MwgStep(algorithm, "events", lambda _: {"initial_conditions": start})

    moves = on_events(mcmc.discrete_time.move_events(INCIDENCE, 0, 2, delta_max=6, count_max=1))
    hidden = on_events(mcmc.discrete_time.right_censored_events_mh(INCIDENCE, 0, (45, NUM_ROWS)))
    walk = mcmc.MwgStep(mcmc.rwmh(scale=0.06), "logs")
    sampler, log_density = (walk >> moves >> hidden) * 20, posterior(farms, start)
    state = sampler.init(log_density, Position(jnp.log(TRUTH), jnp.asarray(events, float)))
    step = jax.jit(lambda state, key: sampler.step(log_density, state, key)[0])
    for key in range(2):
        state = jax.block_until_ready(step(state, jax.random.key(key)))

    draws, end = [], time.perf_counter() + args.seconds
    while time.perf_counter() < end:
        state = step(state, jax.random.key(2 + len(draws)))
        draws.append(np.asarray(state[0].position.logs))
    kept = np.array(draws[len(draws) // 5 :])
    ess = tfp.mcmc.effective_sample_size(kept, filter_beyond_positive_pairs=True)
    print(f"{20 * len(draws)} rounds; means {kept.mean(axis=0)}, sds {kept.std(axis=0)}, ESS {ess}")
    print(f"{ess.min() / (0.8 * args.seconds):.3f} effective draws a second")


if __name__ == "__main__":
    main()
