"""The models behind the files in `tests/release`. Changing one would orphan its files."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from support.chains import TEST, blank

import numpyro_simba as simba

DAYS, PATIENTS = np.arange(20)[:, None], np.arange(30)
# Stays of two to five days, in no order of admission. Every seventh patient comes back.
_SINCE = DAYS - PATIENTS * 11 % 19
ON_WARD = (_SINCE >= 0) & (_SINCE % np.where(PATIENTS % 7, 99, 8) < 2 + PATIENTS % 4)


def ward_epidemic(beta):
    hmm = blank(size=len(PATIENTS), num_times=len(DAYS)).initial({"I": 0.3}).present(ON_WARD)
    hmm = hmm.pressure("ward", source="I").transition("S", "I", rate=lambda t, p: beta * p["ward"])
    return hmm.observe(TEST)


def ward(y):
    """Its stays are short enough to be packed into slots."""
    hmm = ward_epidemic(numpyro.sample("beta", dist.LogNormal(-2.0, 1.0)))
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def staged_epidemic(mean):
    hmm = blank(size=20, num_times=10).initial({"I": 0.8}).transition("S", "I", rate=0.05)
    return hmm.transition("I", "S", rate=1 / mean, stages=3).observe(TEST)


def staged(y):
    hmm = staged_epidemic(numpyro.sample("mean", dist.LogNormal(1.0, 1.0)))
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def aged_epidemic(mean):
    hmm = blank(("S", "E", "I"), size=12, num_times=12).introduce({"E": 1.0}, np.arange(12) // 3)
    hmm = hmm.pressure("home", source="I", mixing=simba.Groups(np.arange(12) // 3))
    hmm = hmm.transition("S", "E", rate=lambda t, p: 0.4 * p["home"])
    hmm = hmm.transition("E", "I", stay=dist.Gamma(4.0, 4 / mean))
    return hmm.observe(simba.Reported({"I": 0.7}, on_entry=True))


def aged(y):
    hmm = aged_epidemic(numpyro.sample("mean", dist.LogNormal(1.0, 0.5)))
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)
