"""Held-out prediction by `signature`, beside `refine` and scikit-survival's Coxnet."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.model_selection import StratifiedKFold
from sksurv.linear_model import CoxnetSurvivalAnalysis

import qascreen as qa
from benchmarks.harness import print_table

from .common import SURV, columns_with_errors, print_by_cohort, pure_noise
from .prediction import concordance, one_level, standardised
from .real_data import GENE_COHORTS, Cohort, gene_cohort, splits

SPLITS = 20  # of each cohort
RUNS = 20  # of each simulated design
NOISE_RUNS = 100
DESIGNS = ("1b", "4", "valley")
FEW_GENES = 10
BOOTSTRAPS = 10  # few, since the errors that `validate` gives are not used


def coxnet_risk(training: Cohort, test: Cohort) -> np.ndarray:
    """Predict by the elastic net whose penalty has the best concordance in five folds."""
    x, test_x = standardised(training.x, test.x)
    y = training.y
    path = CoxnetSurvivalAnalysis(n_alphas=20, alpha_min_ratio=0.1).fit(x, y)
    penalties = path.alphas_

    scores = np.zeros(len(penalties))
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for fitted, judged in folds.split(x, y["event"]):
        model = CoxnetSurvivalAnalysis(alphas=penalties).fit(x[fitted], y[fitted])
        for number, penalty in enumerate(penalties):
            scores[number] += concordance(y[judged], model.predict(x[judged], penalty))
    return path.predict(test_x, penalties[np.argmax(scores)])


def lasso_risk(training: Cohort, test: Cohort, size: int) -> np.ndarray:
    """Predict by the least penalised lasso Cox model that has at most `size` genes."""
    x, test_x = standardised(training.x, test.x)
    path = CoxnetSurvivalAnalysis(l1_ratio=1.0, n_alphas=60, alpha_min_ratio=0.3)
    slopes = path.fit(x, training.y).coef_  # (genes, penalties), with the heaviest penalty first
    small_enough = np.flatnonzero(np.count_nonzero(slopes, axis=0) <= size)
    return test_x @ slopes[:, small_enough[-1]]


def validated(
    model: qa.Signature | qa.RefinedModel, *new_data: np.ndarray | pd.DataFrame, tau: float
) -> tuple[float, float]:
    """Give a model's concordance in new patients, and its check loss over a constant's."""
    figures = model.validate(*new_data, tau=tau, n_bootstrap=BOOTSTRAPS)
    return figures["concordance"], figures["loss"] / figures["constant_loss"]


def print_cohorts(header: list[str], judge: Callable[[Cohort, Cohort], list[float]]) -> None:
    """Print the means of the figures that `judge` gives for each split of each cohort."""
    found = {}
    for name in GENE_COHORTS:
        parts = splits(gene_cohort(name), SPLITS)
        found[name] = [judge(training, test) for training, test in parts]
    print_by_cohort(header, found)


def beside_coxnet(training: Cohort, test: Cohort) -> list[float]:
    """Judge a signature, a refined model of two genes and Coxnet on one split."""
    tau = one_level(training.y)
    signature = qa.screen_matrix(training.x, training.y, "all", progress=False).signature()
    refined = qa.screen_matrix(training.x, training.y, tau, progress=False).refine(size=2)
    return [
        *validated(signature, test.x, test.y, tau=tau),
        signature.cross_validated["concordance"],
        *validated(refined, test.x, test.y, tau=tau),
        concordance(test.y, coxnet_risk(training, test)),
    ]


def beside_lasso(training: Cohort, test: Cohort) -> list[float]:
    """Judge a signature of ten genes, the dense one and a lasso of ten on one split."""
    fit = qa.screen_matrix(training.x, training.y, "all", progress=False)
    small = fit.signature(FEW_GENES)
    dense = fit.signature()
    return [
        concordance(test.y, small.risk(test.x)),
        small.cross_validated["concordance"],
        concordance(test.y, dense.risk(test.x)),
        concordance(test.y, lasso_risk(training, test, FEW_GENES)),
    ]


def simulated_losses(design: str, rng: Generator) -> list[float]:
    """Give the relative losses of a signature and of `refine` in a new study, and their ratio."""
    training = qa.simulate.example(design, seed=rng)
    test = qa.simulate.example(design, seed=rng)
    signature = qa.screen(training.formula, training.data, "all", progress=False).signature()
    tau = signature.tau
    refined = qa.screen(training.formula, training.data, tau, progress=False).refine()
    _, signature_loss = validated(signature, test.data, tau=tau)
    _, refined_loss = validated(refined, test.data, tau=tau)
    return [signature_loss, refined_loss, signature_loss / refined_loss]


def print_designs(rng: Generator) -> None:
    """Print the losses on simulated designs."""
    rows = []
    for design in DESIGNS:
        runs = [simulated_losses(design, rng) for _ in range(RUNS)]
        rows.append([design, *columns_with_errors(runs)])
    print_table(["loss over a constant's", "signature", "`refine()`", "ratio"], rows)


def print_noise(rng: Generator) -> None:
    """Print what a signature claims and achieves where there is nothing to predict."""
    runs = []
    for _ in range(NOISE_RUNS):
        data = pure_noise(rng)
        half = len(data) // 2
        signature = qa.screen(SURV, data[:half], "all", progress=False).signature()
        claimed = signature.cross_validated["concordance"]
        runs.append([claimed, *validated(signature, data[half:], tau=0.5)])
    header = ["its own estimate of C", "held-out C", "held-out loss over a constant's"]
    row = ["signature", *columns_with_errors(runs)]
    print_table(["pure noise, n = 200, p = 1000", *header], [row])


def run() -> None:
    """Print the cohorts, then the designs and pure noise."""
    warnings.simplefilter("ignore", UserWarning)
    header = ["signature: C", "loss", "its own estimate of C", "`refine(size=2)`: C", "loss"]
    print_cohorts(["mean (error)", *header, "Coxnet: C"], beside_coxnet)
    rng = np.random.default_rng(0)
    print_designs(rng)
    print_noise(rng)


def run_ten() -> None:
    """Print a signature of ten beside the dense one and a lasso."""
    warnings.simplefilter("ignore", UserWarning)
    header = ["`signature(size=10)`", "its own estimate", "`signature()`", "a lasso of ten"]
    print_cohorts(["concordance (error)", *header], beside_lasso)
