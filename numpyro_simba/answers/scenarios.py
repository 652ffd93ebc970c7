"""The model that rules a forecast, and how it joins the past."""

import warnings
import zlib
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Int, PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_simba._tracing.records import evolve, known, numpy_for
from numpyro_simba.hmm.draws import derived_key
from numpyro_simba.hmm.mixing.views import rows_of, timed_links_of
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.likelihood.observations import Labels
from numpyro_simba.program.keys import plain
from numpyro_simba.program.sites import HANDLERS, Site
from numpyro_simba.program.warning import InferenceWarning

Future = Callable[[dict[str, Array]], IndividualHMM]
Rows = Int[np.ndarray, " rows"]


class _FreshKeys(Messenger):
    """Overrules any seed inside. Keys go by name, so two scenarios share the draw of a site."""

    def __init__(self, rng_key: PRNGKeyArray) -> None:
        super().__init__()
        self._rng_key, self._num_unnamed = rng_key, 0

    def process_message(self, site: Site) -> None:
        if site["type"] in ("sample", "prng_key", "control_flow"):
            self._num_unnamed += site["type"] != "sample"
            name = site["name"] if site["type"] == "sample" else str(self._num_unnamed)
            site["kwargs"]["rng_key"] = derived_key(self._rng_key, zlib.crc32(name.encode()) >> 1)


def built(future: Future, sites: Mapping[str, PyTree], rng_key: PRNGKeyArray) -> IndividualHMM:
    """A site of the fitted model keeps its value inside `future`, and any other is drawn."""
    with HANDLERS, _FreshKeys(rng_key), handlers.substitute(data=dict(sites)):
        return future(dict(sites))


def checked_example(
    future: Future, sites: Mapping[str, PyTree], fitted: IndividualHMM
) -> IndividualHMM:
    """What `future` builds at the estimate, if that can take over from the fitted model."""
    hmm, again = (built(future, sites, jax.random.key(0)) for _ in range(2))
    if not isinstance(hmm, IndividualHMM) or (hmm.states, hmm.num_individuals) != (
        fitted.states,
        fitted.num_individuals,
    ):
        raise ValueError(
            f"future returned {hmm!r}, but must keep the states and size of {fitted!r}."
        )
    if process_of(hmm).declared_of != process_of(fitted).declared_of:
        raise ValueError("future must keep the stages of each stay, since people are in them.")
    new, old = (known(process_of(each).dynamics.dt) for each in (hmm, fitted))
    has_ages = bool(process_of(hmm).clocks)
    if has_ages and new is not None and old is not None and not np.allclose(new, old):
        raise ValueError(
            f"future has dt={new.flat[-1]:g}, but the ages that it inherits are counted in steps "
            f"of {old.flat[-1]:g}. Keep the fitted dt, and raise num_steps."
        )
    if _contents(hmm) != _contents(again):
        raise ValueError(
            "future builds another model at each call, as when it uses numpy.random. It is "
            "compiled once, so one such draw would serve every future. Use numpyro.sample in it."
        )
    return hmm


def _contents(hmm: IndividualHMM) -> list[bytes]:
    return [plain(each).tobytes() for each in jax.tree.leaves(process_of(hmm).dynamics)]


def joined(future: Process, fitted: Process, rows: Rows) -> Process:
    """With the comings and goings, and the index cases still due, of the study that was done."""
    dynamics, presence = future.dynamics, fitted.dynamics.presence
    if dynamics.presence is None and presence is not None:
        # After the data, whoever was there at their last row stays.
        extra = (0, max(rows[-1] + 1 - len(presence.mask), 0)), (0, 0)
        mask = numpy_for(presence.mask).pad(presence.mask, extra, mode="edge")
        dynamics = evolve(dynamics, presence=evolve(presence, mask=mask))
    due = fitted.dynamics.introduction
    if due is not None and rows[0] < due.num_steps and isinstance(dynamics, RateDynamics):
        introduction = evolve(dynamics.introduction or due, num_steps=due.num_steps)
        dynamics = evolve(dynamics, introduction=introduction)
    return future._replace(dynamics=dynamics)


def check_reach(ruling: Process, fitted: Process, rows: Rows, labels: Labels) -> None:
    """Say what does not last from the first of the rows to the last."""
    last_step = int(rows[-2])
    if (short := _what_ends(ruling, last_step)) is not None:
        raise ValueError(
            f"The forecast needs row {last_step}, but {short} ends too soon for the step from it. "
            f"Pass future=, building the model with num_times={last_step + 2} and longer arrays."
        )
    if fitted.present is not None and ruling.present is not None:
        is_back = np.asarray(ruling.present[rows[0]]) > np.asarray(fitted.present[rows[0]])
        for individual in np.flatnonzero(is_back)[:1]:
            raise ValueError(
                f"The mask of future has {labels.place(rows[0], individual)}, who was absent then "
                "and has no state to go on from. Begin it with the fitted mask, or leave .present "
                "out, and the fitted one carries on."
            )
    if last_step < fitted.grid[0] - 1 or not isinstance(ruling.dynamics, RateDynamics):
        return
    for pressure in ruling.dynamics.pressures:
        links = timed_links_of(pressure.mixing)
        met = np.unique(links[0]) if links is not None else np.zeros(0, int)
        # A list that reaches past the data may leave a pause as long as any other in it.
        pause = np.diff(met).max(initial=1) - 1 if (met >= fitted.grid[0]).any() else 0
        if met.size and last_step - met[-1] > pause:
            warnings.warn(
                f"The contacts of {pressure.name!r} end at row {met[-1]}, so the forecast has none "
                f"from there to row {last_step + 1}. read_contacts cuts them off where its panel "
                "ends. If they go on, give future= a Network that lists the later rows too.",
                InferenceWarning,
                stacklevel=4,
            )


def _what_ends(process: Process, row: int) -> str | None:
    """JAX would silently reuse the last row of an array that is too short."""
    dynamics, size = process.dynamics, process.grid[1]
    if process.present is not None and len(process.present) <= row + 1:
        return "the mask of .present"
    if 1 < len(dynamics.dt) <= row:
        return "dt"
    if isinstance(dynamics, RateDynamics):
        for pressure in dynamics.pressures:
            if 1 < len(pressure.weight) <= row:
                return f"the weight of {pressure.name!r}"
            if (rows_of(pressure.mixing) or np.inf) <= row:
                return f"the contact list of {pressure.name!r}"

    def rates(t: Array) -> PyTree:
        if isinstance(dynamics, RateDynamics):
            return dynamics.declared_values(t, [jnp.ones(size)] * len(dynamics.pressures))
        return dynamics.law(t, process.initial, False)

    error, _ = jax.jit(checkify.checkify(rates, checkify.index_checks))(np.int32(row))
    return None if error.get() is None else "a series that a rate reads"
