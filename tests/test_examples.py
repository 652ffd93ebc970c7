"""The examples and the studies, on the real data where it is at hand."""

import importlib
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import numpyro_simba as simba
from benchmarks import baseline, coverage, reproduce
from benchmarks import paper_models as paper
from benchmarks.outbreaks import OUTBREAKS
from examples import cattle_pens, household_carriage

KEY = jax.random.key(0)
# Of a posterior mean, in standard deviations, and of a standard deviation, as a share.
TOLERANCES = {"exact": (0.2, 0.15), "composite": (0.5, 0.35)}
# The exact maximum, and its 95% Wald intervals.
CATTLE = {
    "alpha": (0.00873, 0.00642, 0.01188),
    "beta": (0.01059, 0.00788, 0.01424),
    "m": (9.42, 8.08, 11.01),
    "nu": (0.094, 0.056, 0.155),
    "rams": (0.777, 0.731, 0.817),
    "faecal": (0.465, 0.422, 0.508),
}


def test_importing_leaves_jax_alone():
    script = "import jax; old = dict(jax.config.values); import numpyro_simba; "
    script += "print([k for k, v in old.items() if jax.config.values[k] != v])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_cattle_likelihood_at_the_known_maximum(shared_data):
    panel = cattle_pens.read(shared_data / "cattle" / "tests.csv")
    params = {name: values[0] for name, values in CATTLE.items()}
    assert_allclose(log_density(cattle_pens.model, (panel,), {}, params)[0], -1678.984, atol=0.01)


@pytest.mark.slow
@pytest.mark.study
def test_cattle_fit_and_errors_match_the_exact_ones(shared_data):
    data = {"model_args": (cattle_pens.read(shared_data / "cattle" / "tests.csv"),)}
    fit = simba.fit_map(KEY, cattle_pens.model, **data)
    table = simba.godambe_laplace(KEY, cattle_pens.model, fit.params, **data).summary()
    estimate, low, high = np.array(list(CATTLE.values())).T
    assert_allclose(fit.log_density, -1678.984, atol=0.01)
    assert_allclose(table["estimate"], estimate, rtol=0.01)
    assert_allclose(table["high"] - table["low"], high - low, rtol=0.2)
    print(((table["high"] - table["low"]) / (high - low)).round(2))


@pytest.mark.slow
@pytest.mark.parametrize("simulation", ["mean_field", "unconditional"])
def test_household_estimates_are_inside_the_published_intervals(shared_data, simulation):
    folder = shared_data / "antidote"
    panel = household_carriage.read(folder / "individuals.csv", folder / "tests.csv")
    fit = simba.fit_map(
        KEY, household_carriage.model, model_args=(panel.covariates, panel, simulation)
    )
    assert fit.converged
    for name, (_, low, high) in household_carriage.PUBLISHED.iterrows():
        assert low < fit.params[name] < high


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "quickstart",
        pytest.param("household_carriage", marks=pytest.mark.study),
        pytest.param("cattle_pens", marks=pytest.mark.study),
        "tomato_field",
        "hospital_ward",
        "farm_outbreak",
    ],
)
@pytest.mark.usefixtures("short_chains")
def test_example_runs_on_simulated_data(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path)])
    importlib.import_module(f"examples.{name}").main()
    plt.close("all")
    assert "std_error" in capsys.readouterr().out
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["abakaliki", *(pytest.param(x, marks=pytest.mark.study) for x in ("hagelloch", "households"))],
)
@pytest.mark.usefixtures("few_sweeps")
def test_a_real_outbreak_has_its_reference_posterior(name, tmp_path, monkeypatch):
    outbreak, results, infer = OUTBREAKS[name], [], simba.infer
    monkeypatch.setattr(
        simba, "infer", lambda *x, **y: results.append(infer(*x, **y)) or results[0]
    )
    monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path)])
    sys.modules[outbreak.model.__module__].main()
    plt.close("all")
    assert next(tmp_path.glob("*.png")).stat().st_size > 10_000
    (analysis,) = results
    posterior, (shift, spread) = analysis.to_arviz().posterior, TOLERANCES[analysis.method]
    for site, (mean, sd) in outbreak.reference.items():
        logs = np.log(posterior[site].to_numpy())
        assert abs(logs.mean() - mean) < shift * sd
        assert_allclose(logs.std(), sd, rtol=spread)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The epidemic grows from so few")  # its populations are tiny
@pytest.mark.parametrize("name", reproduce.EXPERIMENTS)
def test_reproduction_in_quick_mode_resumes(name, tmp_path):
    table = reproduce.EXPERIMENTS[name](reproduce.Lab(True, None, tmp_path))
    assert table.size
    assert table.notna().all(axis=None)
    # The timings in a table would differ if anything were run again.
    assert table.equals(reproduce.EXPERIMENTS[name](reproduce.Lab(True, None, tmp_path)))
    plt.close("all")


def test_the_speed_baseline_computes_the_same_likelihood():
    params = paper.SEIR | {"iota": np.array(0.1)}
    covariates, y = paper.simulate(0, 20, 10, params)
    ours = simba.SimBaCLFactor(paper.build(covariates, 11, params), num_simulations=4000).log_prob(
        y
    )
    assert_allclose(baseline.log_likelihood(params, covariates, y, KEY, 4000), ours, atol=0.05)


def test_the_coverage_study_counts_a_failed_fit_as_a_miss():
    def impossible(seed):
        covariates, y = paper.simulate(seed, 20, 5)
        return covariates, y + 7

    record = coverage.replicate(coverage.STUDIES["mean_field"]._replace(data=impossible), 0, "auto")
    assert "outside the emission's support" in record["failure"]
    assert "joint" not in record
