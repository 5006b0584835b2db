"""Held-out prediction by `signature`, beside `refine` and scikit-survival's Coxnet."""

import warnings

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold
from sksurv.linear_model import CoxnetSurvivalAnalysis

import qascreen as qa
from benchmarks.harness import print_table

from .cohorts import DEVELOPMENT, HELD_BACK, cohort, concordance, one_level, splits, with_error

SPLITS, RUNS, NOISE_RUNS = 20, 20, 100


def coxnet(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Predict by the elastic net whose penalty has the best concordance in five folds."""
    mean, deviation = x.mean(axis=0), np.maximum(x.std(axis=0), 1e-12)
    x, new = (x - mean) / deviation, (new - mean) / deviation
    path = CoxnetSurvivalAnalysis(n_alphas=20, alpha_min_ratio=0.1).fit(x, y)
    scores = np.zeros(len(path.alphas_))
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(x, y["event"]):
        model = CoxnetSurvivalAnalysis(alphas=path.alphas_).fit(x[train], y[train])
        scores += [concordance(y[test], model.predict(x[test], alpha)) for alpha in path.alphas_]
    return path.predict(new, path.alphas_[np.argmax(scores)])


def lasso_of(size: int, x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Predict by the least penalised lasso Cox model that has at most `size` genes."""
    mean, deviation = x.mean(axis=0), np.maximum(x.std(axis=0), 1e-12)
    path = CoxnetSurvivalAnalysis(l1_ratio=1.0, n_alphas=60, alpha_min_ratio=0.3)
    slopes = path.fit((x - mean) / deviation, y).coef_
    last = np.flatnonzero(np.count_nonzero(slopes, axis=0) <= size)[-1]
    return (new - mean) / deviation @ slopes[:, last]


def with_ten(x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """Give each split's concordances: of ten features, their own estimate, all, and the lasso."""
    found = []
    for train, test in splits(y, count):
        fit = qa.screen_matrix(x[train], y[train], "all", progress=False)
        ten, dense = fit.signature(10), fit.signature()
        risks = ten.risk(x[test]), dense.risk(x[test]), lasso_of(10, x[train], y[train], x[test])
        held_out = [concordance(y[test], np.asarray(risk)) for risk in risks]
        found.append([held_out[0], ten.cross_validated["concordance"], *held_out[1:]])
    return np.array(found).T


def print_ten(found: dict[str, np.ndarray]) -> None:
    rows = [(name, *map(with_error, each)) for name, each in found.items()]
    rows.append(("**all**", *map(with_error, np.stack([*found.values()], axis=1))))
    header = ["`signature(size=10)`", "its own estimate", "`signature()`", "a lasso of ten"]
    print_table(["concordance (error)", *header], rows)


def run_ten() -> None:
    """Print a signature of ten beside the dense one and a lasso."""
    warnings.simplefilter("ignore", UserWarning)
    print_ten({name: with_ten(*cohort(name), SPLITS) for name in DEVELOPMENT + HELD_BACK})


def figures(model: qa.Signature | qa.RefinedModel, *new: object, tau: float) -> list[float]:
    """Return the concordance, and the loss over a constant's."""
    judged = model.validate(*new, tau=tau, n_bootstrap=10)
    return [judged["concordance"], judged["loss"] / judged["constant_loss"]]


def run_cohorts(names: list[str] = DEVELOPMENT + HELD_BACK) -> None:
    found = np.empty((len(names), 6, SPLITS))
    for results, name in zip(found, names, strict=True):
        x, y = cohort(name)
        for split, (train, test) in enumerate(splits(y, SPLITS)):
            tau, old, new = one_level(y[train]), (x[train], y[train]), (x[test], y[test])
            model = qa.screen_matrix(*old, "all", progress=False).signature()
            refined = qa.screen_matrix(*old, tau, progress=False).refine(size=2)
            results[:, split] = [
                *figures(model, *new, tau=tau),
                model.cross_validated["concordance"],
                *figures(refined, *new, tau=tau),
                concordance(y[test], coxnet(*old, x[test])),
            ]
    rows = [(name, *map(with_error, each)) for name, each in zip(names, found, strict=True)]
    rows.append(("**all**", *map(with_error, found.swapaxes(0, 1))))
    header = ["signature: C", "loss", "its own estimate of C", "`refine(size=2)`: C", "loss"]
    print_table(["mean (error)", *header, "Coxnet: C"], rows)


def run_designs() -> None:
    rng, rows = np.random.default_rng(0), []
    for design in ("1b", "4", "valley"):
        losses = []
        for _ in range(RUNS):
            old, new = (qa.simulate.example(design, seed=rng) for _ in range(2))
            model = qa.screen(old.formula, old.data, "all", progress=False).signature()
            tau = model.tau
            refined = qa.screen(old.formula, old.data, tau, progress=False).refine()
            losses.append([figures(each, new.data, tau=tau)[1] for each in (model, refined)])
        ours, theirs = np.array(losses).T
        rows.append((design, *map(with_error, (ours, theirs, ours / theirs))))
    print_table(["loss over a constant's", "signature", "`refine()`", "ratio"], rows)

    noise = []
    for _ in range(NOISE_RUNS):
        life, end = rng.exponential(1, 400), rng.exponential(2, 400)
        data = pd.DataFrame(rng.standard_normal((400, 1000)))
        data = data.assign(time=np.minimum(life, end), status=life <= end)
        model = qa.screen("Surv(time, status) ~ .", data[:200], "all", progress=False).signature()
        noise.append([model.cross_validated["concordance"], *figures(model, data[200:], tau=0.5)])
    header = ["its own estimate of C", "held-out C", "held-out loss over a constant's"]
    print_table(
        ["pure noise, n = 200, p = 1000", *header],
        [("signature", *map(with_error, np.array(noise).T))],
    )


def run() -> None:
    """Print the cohorts, then the designs and pure noise."""
    warnings.simplefilter("ignore", UserWarning)
    run_cohorts()
    run_designs()
