"""Runs under ArviZ 0.23, and under 1.x in the environment that has no torch."""

import arviz
import numpy as np
import pytest
import xarray as xr

from pyro_cg.analysis.arviz_versions import container, pareto_k


@pytest.mark.parametrize("k", [0.3, 0.9])
def test_pareto_k_finds_a_known_tail(k):
    log_weights = -k * np.log(np.random.default_rng(0).random(40_000))
    assert pareto_k(log_weights) == pytest.approx(k, abs=0.15)


def test_a_degenerate_tail_is_unreliable():
    assert pareto_k(1e4 * np.random.default_rng(0).standard_normal(200)) > 0.7


def test_arviz_reads_the_container():
    weights = np.random.default_rng(0).normal([1, -2], 0.1, (2, 500, 2))
    posterior = xr.Dataset(
        {"weights": (("chain", "draw", "feature"), weights)},
        {"feature": ["a", "b"], "chain": [0, 1], "draw": range(500)},
    )
    likelihood = -0.5 * (posterior - posterior.mean(("chain", "draw"))) ** 2
    data = container(
        {
            "posterior": posterior,
            "log_likelihood": likelihood,
            "observed_data": posterior.mean(("chain", "draw")),
        }
    )
    assert float(arviz.summary(data).loc["weights[b]", "mean"]) == pytest.approx(-2, abs=0.02)
    loo = arviz.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(-0.01, abs=0.002)
