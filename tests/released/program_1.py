"""A user's program, written against commit 9365c6b. Do not edit it to suit a later release.

With that commit first on the path, this records what the program gets and what it stores:

    PYTHONPATH=<a checkout of 9365c6b> python tests/released/program_1.py

Record under pandas 2, whose pickles pandas 3 reads too.
"""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from sksurv.util import Surv

import qascreen as qa

HERE = Path(__file__).parent
SURV = "Surv(time, status) ~ . - y"
COMPLETE = "y ~ . - time - status"
TERMS = "Surv(time, status == 1) ~ log(abs(x1)) + I(center(x2) ** 2) + x1:x3 + C(dose) + arm:dose_"


def cohort(seed, n=120):
    rng = np.random.RandomState(seed)  # its stream is frozen
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=[f"x{j}" for j in range(1, 9)])
    data["x8"] = data["x8"].mask(rng.uniform(size=n) < 0.1)
    data["arm"] = rng.choice(["new", "old"], n)
    data["dose"] = rng.randint(0, 3, n)
    y = data.x1 + 0.5 * data.x2**2 + 0.5 * (data.arm == "new") + 0.5 * rng.normal(size=n)
    life, end = 10 + y, rng.uniform(9, 19, n)
    return data.assign(y=y, time=np.minimum(life, end), status=(life <= end) * 1)


def with_labels(data):
    return data.assign(dose_=data.dose.map({0: "none", 1: "some", 2: "some"}))


def matrix(data):
    return data[[f"x{j}" for j in range(1, 8)]].to_numpy()


def build():
    """Make one of everything that can be stored, beside the form of data that it reads."""
    train = cohort(0)
    x, y = matrix(train), qa.Surv(train.time, train.status)
    screens = {
        "default": qa.screen(SURV, train),
        "complete": qa.screen(COMPLETE, train, 0.75, size=4, utility="r1", degree=2, knots=1),
        "levels": qa.screen(SURV, train, [0.25, 0.5], scale="rank", threshold=0.1),
        "beran": qa.screen(SURV, train, 0.4, "beran", bandwidth=0.6, horizon=12),
        "paper": qa.screen(SURV, train, 0.3, horizon=None, size=3),
        "naive": qa.screen(SURV, train, censor="none", size=3),
        "joint": qa.screen(SURV, train, given=["x1", "arm"], size=3),
        "residual": qa.screen(SURV, train, given="x1", adjust="residual", size=3),
        "iterative": qa.screen_iterative(COMPLETE, train, steps=2, size=3),
        "cox": qa.screen(SURV, train, method="cox", size=4),
        **{m: qa.screen(COMPLETE, train, method=m, size=3) for m in ("nis", "sirs", "dcsis")},
    }
    stored = {name: (fit, "frame") for name, fit in screens.items()}
    structured = Surv.from_arrays(train.status, train.time)
    return stored | {
        "terms": (qa.screen(TERMS, with_labels(train)), "labelled"),
        "matrix": (qa.screen_matrix(x, y, 0.4, names=list("abcdefg"), size=3), "matrix"),
        "sparse": (qa.screen_matrix(scipy.sparse.csr_matrix(x), train.y, n_jobs=1), "matrix"),
        "refined": (screens["default"].refine(2), "frame"),
        "refined by BIC": (screens["complete"].refine(), "frame"),
        "refined given": (screens["joint"].refine(penalty=0.05), "frame"),
        "refined Cox": (screens["cox"].refine(2), "frame"),
        "crq": (qa.crq("Surv(time, status) ~ x1 + arm + C(dose)", train, n_bootstrap=30), "frame"),
        "crq terms": (
            qa.crq("y ~ x1*arm + I(x2 > 0) + x2:x3", train, [0.3, 0.6], n_bootstrap=30, seed=1),
            "frame",
        ),
        "crq cells": (qa.crq("y ~ x1 + arm:C(dose)", train, 0.45, n_bootstrap=30), "frame"),
        "selector": (qa.QuantileScreener(0.4, size=3).fit(x, structured), "matrix"),
    }


def data_for(form, seed):
    return {"frame": lambda data: data, "labelled": with_labels, "matrix": matrix}[form](
        cohort(seed)
    )


def use(thing, form):
    """Ask a result, a model or a selector for all that it gives."""
    train, new = data_for(form, 0), data_for(form, 1)
    if isinstance(thing, qa.QuantileScreener):
        return [thing.scores_, thing.support_, thing.transform(new)[:3], thing.result_.ranking]
    if isinstance(thing, qa.CrqResult):
        return [thing.params, thing.bse, thing.pvalues, thing.to_frame(), thing.predict(new)[:9]]
    if isinstance(thing, qa.RefinedModel):
        figures = thing.validate(new, n_bootstrap=20)
        return [thing.features, thing.tau, thing.penalty, thing.predict(new)[:9], figures]
    names = "ranking utility combined_utility skipped tau given centre horizon path not_converged"
    answers = {name: getattr(thing, name) for name in names.split()}
    columns = ["feature", "tau", "utility", "rank", "selected", "norm", "r1", "loss", "n"]
    answers |= {
        "weights": None if thing.weights is None else thing.weights[:20],
        "table": thing.to_frame()[columns],
        "kept": [thing.predict_set(), thing.predict_set(2), thing.predict_set(threshold=0.2)],
        "transform": thing.transform(new)[:2],
        "stability": thing.with_data(train).stability(3, seed=1),
    }
    if thing.tau is not None:
        # Predictions past the horizon were wrong, and are no part of the promise.
        answers["predict"] = thing.predict(new)[:9].clip(upper=np.min(thing.horizon))
    if not thing.given and thing.path is None:
        answers["significance"] = thing.with_data(train).significance(19, seed=2)
    return answers


def others():
    drawn = qa.simulate.example("study_end", n=30, p=5, seed=0)
    return {
        "example": [drawn.formula, drawn.active(), drawn.data[:3]],
        "study": qa.simulate.study("1b", ["qasis", "nis"], 3, n=80, p=20),
        "lymphoma": qa.datasets.load_dlbcl("test").iloc[:2, :4],
    }


def plain(value):
    """Turn an answer into lists, numbers and text."""
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        return plain([value.index.tolist(), value.columns.tolist(), value.to_numpy().tolist()])
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


if __name__ == "__main__":
    warnings.simplefilter("ignore", qa.ScreenWarning)
    things = build()
    answers = {name: use(*pair) for name, pair in things.items()} | others()
    recorded = json.dumps(plain(answers)).encode()
    (HERE / "answers-1.json.gz").write_bytes(gzip.compress(recorded, mtime=0))
    (HERE / "format-1.pickle.gz").write_bytes(gzip.compress(pickle.dumps(things), mtime=0))
