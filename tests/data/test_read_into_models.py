"""What the readers return drives a model in which every exposure infects."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import random

import numpyro_simba as simba
from numpyro_simba import Groups, IndividualHMM
from numpyro_simba.data import read_stays
from numpyro_simba.hmm.mixing.network import read_contacts


def histories(panel, mixing):
    """Each individual's states as text, when only the first starts infected."""
    num_times, size = panel.shape
    hmm = (
        IndividualHMM(("S", "I"), num_individuals=size, num_times=num_times)
        .initial({"I": np.eye(size)[0]})
        .pressure("met", source="I", mixing=mixing)
        .transition("S", "I", rate=lambda t, pressure: 100 * pressure["met"])
        .observe({"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(0.9)})
    )
    if panel.present is not None:
        hmm = hmm.present(panel.present)
    states = np.asarray(hmm.simulate(random.key(0))[0])
    return ["".join("SI."[state] for state in path) for path in states.T]


@pytest.mark.parametrize(("symmetric", "last"), [(True, "SSSII"), (False, "SSSSS")])
def test_infection_follows_the_contacts_in_time(read, symmetric, last):
    panel = read("id,time,result\na,0,1\nb,0,0\nc,4,0", step=1)
    contacts = pd.DataFrame(
        [("b", "c", 0), ("a", "b", 1), ("c", "b", 2), ("a", "c", 4)], columns=["x", "y", "day"]
    )
    network = read_contacts(contacts, panel, between=("x", "y"), time="day", symmetric=symmetric)
    assert histories(panel, network) == ["IIIII", "SSIII", last]


def test_infection_follows_a_transfer(read):
    stays = pd.DataFrame(
        [("a", 0, 2, "ICU"), ("a", 2, 3, "North"), ("b", 1, None, "North"), ("c", 3, 4, "ICU")],
        columns=["id", "in", "out", "ward"],
    )
    panel = read("id,time,result\na,0,1\nb,4,1", step=1)
    panel = read_stays(stays, panel, admitted="in", discharged="out", group="ward")
    assert histories(panel, Groups(panel.groups)) == ["IIII.", ".SSII", "...SS"]


def test_an_onset_on_row_zero_asks_for_an_earlier_start():
    cases = pd.DataFrame({"id": list("abc"), "onset": ["2022-03-01", "2022-03-05", None]})
    panel = simba.read_panel(
        cases, individual="id", time="onset", event="I", states=("S", "I"), step=1
    )

    def model():
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=3, num_times=5).initial({"I": 0.2})
        hmm = hmm.transition("S", "I", rate=0.1).observe(simba.Reported({"I": 0.9}, on_entry=True))
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", panel)

    with pytest.raises(ValueError, match="individual a.*row 0.*start="):
        simba.estimate_states(jax.random.key(0), model, {})
