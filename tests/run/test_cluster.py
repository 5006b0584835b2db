"""A Dask array gives the same answer as the matrix in memory."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import qascreen as qa
from qascreen.run.execution.progress import Progress


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 600))
    y = qa.Surv(x[:, 0] + rng.normal(size=100), rng.random(100) < 0.8)
    return x, y, qa.screen_matrix(x, y)


@pytest.fixture
def client(data):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def assert_same(fit, expected):
    pd.testing.assert_frame_equal(fit.to_frame(), expected.to_frame(), check_exact=True)


def test_without_a_client(data):
    x, y, expected = data
    fit = qa.screen_matrix(da.from_array(x, (30, 250)), y)
    assert_same(fit, expected)
    pd.testing.assert_frame_equal(fit.predict(x, "x1"), expected.predict(x, "x1"))


@pytest.mark.slow
def test_on_two_workers(data, client, monkeypatch):
    x, y, expected = data
    permuted = expected.significance(19)
    # The workers are other processes, so only a fit made here would meet this.
    monkeypatch.setattr("qascreen.methods.quantile.fitter.fit_block", None)
    for chunks in ((-1, 100), (30, -1)):
        fit = qa.screen_matrix(da.from_array(x, chunks), y)
        assert_same(fit, expected)
    pd.testing.assert_frame_equal(fit.significance(19), permuted)


@pytest.mark.slow
def test_a_worker_closed_mid_run(data, client, monkeypatch):
    x, y, expected = data
    advance = Progress.advance
    closed = []

    def closing(bar, count):
        if count and not closed:
            closed.append(min(client.nthreads()))
            client.cluster.sync(client.cluster.scheduler.remove_worker, closed[0], stimulus_id="t")
        advance(bar, count)

    monkeypatch.setattr(Progress, "advance", closing)
    assert_same(qa.screen_matrix(da.from_array(x, (-1, 3)), y), expected)
    assert closed[0] not in client.nthreads()
