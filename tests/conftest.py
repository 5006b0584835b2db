import os

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import qascreen as qa
from qascreen.methods.quantile.fitter import Curve
from tests.oracle import reference

# The tests run the numpy definitions unless told otherwise, whatever happens to be compiled.
os.environ.setdefault("QASCREEN_COMPILE", "never")
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def twins(monkeypatch):
    """Let a long simulation run on the compiled twins, wherever they would pay for a user."""
    monkeypatch.delenv("QASCREEN_COMPILE")


@pytest.fixture
def sample():
    return reference("sample")


@pytest.fixture
def complete(sample):
    return sample.drop(columns=["time", "status"])


@pytest.fixture
def censored(sample):
    return sample.drop(columns="y")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def small(rng):
    """A clean frame in which y depends on a, then b, and not on c."""
    data = pd.DataFrame(rng.normal(size=(120, 3)), columns=list("abc"))
    return data.assign(y=3 * data.a + data.b**2 + 0.3 * rng.normal(size=120))


@pytest.fixture(scope="session")
def dlbcl_fit():
    return qa.screen("Surv(time, status) ~ .", qa.datasets.load_dlbcl("train"), tau=0.4)


@pytest.fixture
def uncapped(monkeypatch):
    """Predict one feature's quantiles without holding them between 0 and the horizon."""

    def predict(fit, data, name):
        with monkeypatch.context() as patch:
            patch.setattr(Curve, "predict", Curve.unbounded)
            return fit.predict(data, name)[name]

    return predict
