"""A user's program, written against commit 4635478. Do not edit it to suit a later release.

It uses the public interface only. `THINGS` makes one of each kind of object, and `CASES` asks
each its questions. Every case is lazy, seeded and independent of the others.

With that commit first on the path, this records what the program gets and what it stores:

    PYTHONPATH=<a checkout of 4635478> python tests/released/program_5.py

Record under pandas 2, whose pickles pandas 3 reads too.
"""

import gzip
import json
import pickle
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import scipy.sparse

import qascreen as qa

if __package__:
    from . import recording_5 as recording
    from . import studies_5 as studies
else:
    import recording_5 as recording
    import studies_5 as studies

HERE = Path(__file__).parent
TERMS = studies.TERMS
SURV = f"Surv(time, status) ~ {TERMS}"
COMPLETE = f"y ~ {TERMS}"
BINARY = f"case ~ {TERMS}"
TIED = f"Surv(months, status) ~ {TERMS}"
ENTRY = f"Surv(entry, time, status) ~ {TERMS}"
COMPETING = f"Surv(time, cause == 1, competing=cause == 2) ~ {TERMS}"
EVERY = f"Surv(entry, months, cause == 1, competing=cause == 2) ~ {TERMS} + strata(site)"
DOT = "Surv(time, status) ~ ."
EXPRESSIONS = (
    "Surv(time, status == 1) ~ log(x5) + I(center(x2) ** 2) + scale(x1) + x1:x3 + C(snp)"
    " + I(x6 > 0) + grade + arm:sex + I(x3 * FACTOR)"
)
# A formula may name the caller's variables.
FACTOR = 2.5
OUTSIDE = studies.on_grid(np.sin(np.arange(200)))
cohort = studies.cohort


def words(text):
    return text.split()


# The things ---------------------------------------------------------------------------------------


class Thing(NamedTuple):
    """How to make an object, the data that it reads, and what to ask it."""

    make: Callable
    data: Callable  # from a seed: 0 gives the training rows, and 1 new ones
    questions: dict[str, Callable]


THINGS: dict[str, Thing] = {}


@cache
def made_with_notices(name):
    """Keep the notices apart, so that no case depends on which one made the thing first."""
    return recording.with_notices(THINGS[name].make)


def made(name):
    return made_with_notices(name)[0]


def texts(thing, data=None):
    summary = thing.summary()
    return {
        "repr": repr(thing),
        "summary": str(summary),
        "notebook": recording.visible_text(thing._repr_html_()),  # Jupyter's public hook
    }


def table(thing, data=None):
    return thing.to_frame()


# Screens ------------------------------------------------------------------------------------------


def attributes(fit, data):
    names = "ranking tau given combined_utility skipped centre horizon weights path not_converged"
    return {name: getattr(fit, name) for name in names.split()}


def kept_sets(fit, data):
    return [fit.predict_set(), fit.predict_set(2), fit.predict_set(threshold=0.2)]


def replicated(again, data=None):
    return {
        "table": again.to_frame(),
        "p_value": again.p_value,
        "absent": again.absent,
        "summary": str(again.summary()),
        "repr": repr(again),
    }


def top(fit):
    return fit.ranking[:3]


SCREEN = {"table": table, "text": texts, "attributes": attributes, "kept": kept_sets}
CURVES = SCREEN | {
    "predict": lambda fit, data: fit.predict(data(1), top(fit))[:8],
    "effects": lambda fit, data: fit.effects(top(fit)),
}
TESTS = SCREEN | {
    "discoveries": lambda fit, data: fit.predict_set(fdr=0.1),
    "contrasts": lambda fit, data: fit.contrasts(top(fit)),
    "effects": lambda fit, data: fit.effects(top(fit)),
    "estimates": lambda fit, data: fit.estimates(),
}
DESIGNED = TESTS | {
    "types": lambda fit, data: fit.estimates(["patchy", "rare", "snp", "dosage", "grade"]),
    "raw": lambda fit, data: fit.estimates(top(fit), scale="raw"),
    "replicate": lambda fit, data: replicated(fit.replicate(data(1))),
    "significance": lambda fit, data: fit.significance(19, seed=2),
}


def add_screen(name, questions, formula, *arguments, data=cohort, **options):
    def make():
        return qa.screen(formula, data(0), *arguments, **options)

    THINGS[name] = Thing(make, data, questions)


DESIGNS = {
    "plain": (SURV, {}),
    "tied": (TIED, {}),
    "given": (SURV, {"given": ["age", "sex"]}),
    "strata": (f"{SURV} + strata(site)", {}),
    "weights": (SURV, {"weights": "w"}),
    "cluster": (f"{SURV} + cluster(family)", {}),
    "entry": (ENTRY, {}),
    "competing": (COMPETING, {}),
    "two_arms": (SURV, {"interaction": "arm"}),
    "three_arms": (SURV, {"interaction": "regimen"}),
    "dose": (SURV, {"interaction": "dose", "given": "age"}),
    "every": (EVERY, {"weights": "w", "given": "age", "cluster": "family"}),
}
for design, (formula, options) in DESIGNS.items():
    add_screen(f"all_{design}", DESIGNED, formula, "all", size=4, **options)
    add_screen(f"cox_{design}", DESIGNED, formula, method="cox", size=4, **options)
for design in ("plain", "tied", "given", "weights", "entry", "competing"):
    formula, options = DESIGNS[design]
    add_screen(f"paper_{design}", CURVES, formula, 0.3, size=4, **options)
for design in ("plain", "given", "strata", "weights", "cluster", "two_arms"):
    formula, options = DESIGNS[design]
    for outcome, left_side in (("complete", "y"), ("binary", "case")):
        rewritten = formula.replace("Surv(time, status)", left_side)
        add_screen(f"{outcome}_{design}", DESIGNED, rewritten, "all", size=4, **options)

add_screen("all_spells", TESTS, f"{ENTRY} + cluster(subject)", "all", data=studies.spells, size=4)
add_screen("all_matched", TESTS, f"{SURV} + strata(family)", "all", size=4)
add_screen("all_wide", TESTS, DOT, "all", data=studies.wide, fdr=0.1)
add_screen("cox_wide", TESTS, DOT, method="cox", data=studies.wide, fdr=0.1)
add_screen("all_tall", TESTS, TIED, "all", data=studies.tall, given=["age", "sex"], size=3)
add_screen("all_aligned", TESTS, DOT, "all", data=studies.aligned, given="grade", size=4)
add_screen("all_sets", TESTS, DOT, "all", data=studies.set_scores)
add_screen("all_expressions", TESTS, EXPRESSIONS, "all", size=4)
add_screen("all_outside", TESTS, "Surv(time, status) ~ x1 + x2 + OUTSIDE", "all")
add_screen("all_pattern", SCREEN, DOT, "all", features="^x1")
add_screen("score_one", DESIGNED, SURV, 0.3, utility="score", size=4)
add_screen("score_levels", DESIGNED, SURV, [0.2, 0.5], utility="score", size=4)
add_screen("score_complete", TESTS, COMPLETE, [0.25, 0.75], utility="score", size=4)

add_screen("paper_default", CURVES, SURV)
add_screen("paper_complete", CURVES, COMPLETE, 0.75, size=4)
add_screen("paper_levels", CURVES, SURV, [0.25, 0.5], threshold=0.1)
add_screen("paper_levels_r1", CURVES, COMPLETE, [0.25, 0.5, 0.75], utility="r1", size=4)
add_screen("paper_r1", CURVES, SURV, 0.4, utility="r1", size=4)
add_screen("paper_none", CURVES, SURV, 0.4, "none", size=4)
add_screen("paper_beran", CURVES, SURV, 0.4, "beran", size=4)
add_screen("paper_beran_levels", CURVES, SURV, [0.2, 0.4], "beran", bandwidth=0.6, utility="r1")
add_screen("paper_no_horizon", CURVES, SURV, 0.3, "km", horizon=None, size=4)
add_screen("paper_horizon", CURVES, SURV, 0.3, horizon=2.5, size=4)
add_screen("paper_late", CURVES, SURV, 0.7, size=4)
add_screen("paper_cubic", CURVES, SURV, 0.4, degree=3, knots=1, scale="rank", size=4)
add_screen("paper_statsmodels", CURVES, SURV, 0.4, solver="statsmodels", size=4)
add_screen("paper_residual", CURVES, SURV, 0.4, given="x1", adjust="residual", size=4)
add_screen("paper_joint", CURVES, COMPLETE, [0.3, 0.6], given=["x1", "grade"], size=4)
add_screen("paper_expressions", CURVES, EXPRESSIONS, 0.3, size=4)
for method in ("nis", "sirs", "dcsis"):
    add_screen(method, SCREEN, COMPLETE, method=method, size=4)
add_screen("nis_censored", SCREEN, SURV, method="nis", censor="none", size=4)


def add(name, questions, make, data=cohort):
    THINGS[name] = Thing(make, data, questions)


def screen_matrix(*arguments, form=np.asarray, **options):
    return qa.screen_matrix(form(studies.matrix()), studies.survival(), *arguments, **options)


def sparse(seed):
    return scipy.sparse.csr_matrix(studies.matrix(seed))


def matrix_and_covariates(seed):
    return studies.matrix(seed), cohort(seed)[["age", "sex"]]


def matrix_with_design():
    data = cohort()
    response = qa.Surv(data.time, data.cause == 1, entry=data.entry, competing=data.cause == 2)
    design = {"strata": data.site, "cluster": data.family, "weights": data.w}
    return qa.screen_matrix(studies.matrix(), response, "all", size=4, **design)


add("iterative", CURVES, lambda: qa.screen_iterative(COMPLETE, cohort(), size=4))
add("iterative_levels", CURVES, lambda: qa.screen_iterative(SURV, cohort(), [0.3, 0.5], steps=2))
add("iterative_given", CURVES, lambda: qa.screen_iterative(SURV, cohort(), given="x1", knots=1))
add("matrix_paper", CURVES, lambda: screen_matrix(0.4, names=studies.NUMBERS), studies.matrix)
add("matrix_all", TESTS, lambda: screen_matrix("all", size=4, n_jobs=1), studies.matrix)
add("matrix_fortran", SCREEN, lambda: screen_matrix("all", form=np.asfortranarray), studies.matrix)
add("matrix_single", SCREEN, lambda: screen_matrix("all", form=np.float32), studies.matrix)
add("matrix_sparse", TESTS, lambda: screen_matrix("all", form=scipy.sparse.csr_matrix), sparse)
add("matrix_design", TESTS, matrix_with_design, studies.matrix)
add(
    "matrix_given",
    TESTS,
    lambda: screen_matrix("all", size=4, given=cohort()[["age", "sex"]]),
    matrix_and_covariates,
)


# What is built on a screen ------------------------------------------------------------------------


def add_after(screen, label, questions, step):
    add(f"{label}_{screen}", questions, lambda: step(made(screen)), THINGS[screen].data)


SIGNALS = {
    "table": table,
    "text": texts,
    "leads": lambda found, data: [found.leads, found.explains],
    "estimates": lambda found, data: found.estimates(),
    "replicate": lambda found, data: replicated(found.replicate(data(1))),
}
REFINED = {
    "text": texts,
    "attributes": lambda model, data: [model.features, model.tau, model.penalty],
    "predict": lambda model, data: model.predict(data(1))[:8],
    "validate": lambda model, data: model.validate(data(1), n_bootstrap=10),
}
SIGNATURE = {
    "text": texts,
    "attributes": lambda model, data: [model.features, model.tau, model.cross_validated],
    "coefficients": lambda model, data: model.coefficients,
    "risk": lambda model, data: model.risk(data(1))[:8],
    "predict": lambda model, data: model.predict(data(1), [0.2, 0.3])[:8],
    "survival": lambda model, data: model.survival(data(1), [0.5, 2], interval=True)[:8],
    "accuracy": lambda model, data: model.accuracy(data(1), [0.5, 2]),
    "validate": lambda model, data: model.validate(data(1), n_bootstrap=10),
}
for screen in words("all_plain all_given all_every all_two_arms cox_strata complete_plain"):
    add_after(screen, "signals", SIGNALS, lambda fit: fit.signals())
for screen in words("all_plain cox_given complete_plain all_two_arms"):
    add_after(screen, "replication", {"table": replicated}, lambda fit: fit.replicate(cohort(1)))
for screen in words("paper_plain paper_complete paper_given all_plain cox_plain cox_given"):
    add_after(screen, "refined", REFINED, lambda fit: fit.refine(2))
add_after("paper_complete", "refined_bic", REFINED, lambda fit: fit.refine())
add_after("paper_levels", "refined_penalty", REFINED, lambda fit: fit.refine(tau=0.5, penalty=0.05))
for screen in words(
    "all_plain all_tied all_given all_strata all_competing all_entry all_every "
    "all_spells all_wide cox_weights cox_cluster complete_plain binary_given paper_plain"
):
    add_after(screen, "signature", SIGNATURE, lambda fit: fit.signature(folds=3))
add_after("all_expressions", "signature", SIGNATURE, lambda fit: fit.signature(3, folds=3, seed=1))
add_after("signals_all_plain", "signature", SIGNATURE, lambda found: found.signature(folds=3))
add_after("signature_all_plain", "rescaled", SIGNATURE, lambda model: model.rescaled(cohort(2)))


# Several cohorts, and several outcomes ------------------------------------------------------------


def pool(formula, sizes=(200, 150, 120), **options):
    fits = {}
    for seed, n in enumerate(sizes):
        data = cohort(seed, n)
        fits[f"cohort {seed}"] = qa.screen(formula, data, "all", **options)
    return qa.pool(fits)


def pool_wide():
    """The second cohort lacks a gene, and sends only its summary."""
    second = qa.screen(DOT, studies.wide(1).drop(columns="g3"), "all")
    return qa.pool([made("all_wide"), second.without_patients()])


def pool_with_another(summary, data):
    other = qa.screen(SURV, data(1), "all")
    pooled = qa.pool([summary, other])
    return [pooled.to_frame(), pooled.estimates(top(pooled))]


def cohort_summary(summary, data):
    return [repr(summary), summary.n, summary.events, list(summary.names)]


POOLED = {
    "table": table,
    "text": texts,
    "kept": lambda pooled, data: [pooled.ranking, pooled.predict_set(fdr=0.1), pooled.mirrored],
    "estimates": lambda pooled, data: pooled.estimates(),
    "random": lambda pooled, data: pooled.estimates(top(pooled), model="random"),
    "by_cohort": lambda pooled, data: pooled.estimates(top(pooled), by="cohort"),
    "replicate": lambda pooled, data: replicated(pooled.replicate(data(5))),
    "leave_one_out": lambda pooled, data: replicated(pooled.replicate()),
}
ATLAS = {
    "table": table,
    "text": texts,
    "kept": lambda atlas, data: [atlas.ranking, atlas.predict_set(fdr=0.1), atlas.failed],
    "members": lambda atlas, data: {name: atlas[name].estimates(top(atlas)) for name in atlas},
}
OUTCOMES = {"death": SURV, "relapse": COMPETING, "size": COMPLETE, "case": BINARY}

add("pool_plain", POOLED, lambda: pool(SURV))
add("pool_small", POOLED, lambda: pool(TIED, sizes=(120, 50, 40)))
add("pool_given", POOLED, lambda: pool(f"{SURV} + strata(site)", given="age"))
add("pool_arms", POOLED, lambda: pool(SURV, interaction="arm"))
add("pool_complete", POOLED, lambda: pool(COMPLETE))
add("pool_binary", POOLED, lambda: pool(BINARY))
add("pool_wide", POOLED, pool_wide, studies.wide)
for screen in ("all_plain", "all_given"):
    questions = {"text": cohort_summary, "pool": pool_with_another}
    add_after(screen, "cohort_summary", questions, lambda fit: fit.without_patients())
add("atlas_plain", ATLAS, lambda: qa.screen_outcomes(OUTCOMES, cohort()))
add("atlas_given", ATLAS, lambda: qa.screen_outcomes(OUTCOMES, cohort(), given={"size": "age"}))
add("atlas_cox", ATLAS, lambda: qa.screen_outcomes([SURV, TIED], cohort(), method="cox"))
add("atlas_wide", ATLAS, lambda: qa.screen_outcomes([DOT, "g0 ~ ."], studies.wide()), studies.wide)


# The other kinds ----------------------------------------------------------------------------------


def study_contents(study, data):
    return {
        "repr": repr(study),
        "shape": study.shape,
        "X": study.X[:6],
        "obs": study.obs[:6],
        "names": list(study.var_names),
        "sets": study.sets,
        "part": repr(study[:30]),
    }


def selected(selector, data):
    return {
        "scores": selector.scores_,
        "support": selector.support_,
        "names": selector.get_feature_names_out(),
        "transform": selector.transform(data(1))[:3],
        "parameters": selector.get_params(),
        "summary": str(selector.result_.summary()),
    }


def numbers(seed=0):
    return cohort(seed)[studies.NUMBERS]


def add_selector(name, data, *arguments, **options):
    def make():
        return qa.QuantileScreener(*arguments, **options).fit(data(0), studies.survival())

    add(name, {"selected": selected}, make, data)


def add_crq(name, formula, tau):
    add(name, CRQ, lambda: qa.crq(formula, cohort(), tau, n_bootstrap=20, seed=1))


CRQ = {
    "table": table,
    "text": texts,
    "attributes": lambda fit, data: [fit.params, fit.bse, fit.pvalues, fit.conf_int(0.1)],
    "predict": lambda fit, data: fit.predict(data(1))[:8],
}
STUDY = {"contents": study_contents}
SUMMARY = {"text": lambda summary, data: [str(summary), repr(summary)]}
RESPONSE = {"contents": lambda y, data: [repr(y), y.time[:8], y.event[:8], repr(y[:5])]}

add_crq("crq_plain", "Surv(time, status) ~ x1 + x3 + grade", 0.3)
add_crq("crq_levels", 'Surv(time, status) ~ x1 * arm + C(grade, Treatment("III"))', [0.2, 0.4])
add_crq("crq_complete", "y ~ scale(x1) + I(x2 ** 2) + patchy + C(snp, Sum)", 0.55)
add_selector("selector_paper", studies.matrix, 0.4, size=3)
add_selector("selector_all", numbers, "all", fdr=0.1, given="x1")
add_selector("selector_cox", numbers, method="cox", size=3)
add("study_aligned", STUDY, studies.aligned)
add("study_sets", STUDY, studies.set_scores)
add("study_relative", STUDY, lambda: studies.set_scores(relative=True, features="^g"))
add("study_reference", STUDY, lambda: studies.set_scores(1, reference=studies.wide()))
add("surv", RESPONSE, studies.survival)
for screen in ("all_plain", "paper_levels", "pool_plain", "signature_all_plain"):
    add_after(screen, "summary", SUMMARY, lambda thing: thing.summary())


# The cases ----------------------------------------------------------------------------------------

CASES: dict[str, Callable] = {}


def ask(name, question):
    return question(made(name), THINGS[name].data)


def notices_of(name):
    return made_with_notices(name)[1]


for name, thing in THINGS.items():
    CASES[f"{name}-notices"] = partial(notices_of, name)
    for label, question in thing.questions.items():
        CASES[f"{name}-{label}"] = partial(ask, name, question)


def add_cases(label, names, question):
    """Ask some of the things one more question."""
    for name in names.split():
        assert f"{name}-{label}" not in CASES
        CASES[f"{name}-{label}"] = partial(ask, name, question)


def add_calls(label, names, method, *arguments, form=recording.plain, **options):
    """Call one method of some of the things."""

    def question(thing, data):
        return form(getattr(thing, method)(*arguments, **options))

    add_cases(label, names, question)


def add_plots(label, names, *arguments, **options):
    add_calls(f"plot_{label}", names, "plot", *arguments, form=recording.plot, **options)


def marginal(fit, data):
    result = fit.marginal("x1")
    return [np.asarray(result.params), np.asarray(result.bse), result.prsquared]


FEW = ["x1", "snp", "grade"]
LOOKED = "all_plain all_given all_every all_two_arms cox_plain complete_plain binary_given"
add_calls("by_sex", f"{LOOKED} signals_all_plain", "estimates", by="sex")
add_calls("by_age", "all_plain cox_strata", "estimates", FEW, by="age")
add_calls("other_covariates", LOOKED, "estimates", FEW, given=["x3", "sex"])
add_calls("no_covariates", "all_given cox_given", "estimates", FEW, given=[])
add_calls("landmark", f"{LOOKED} all_entry signals_all_plain", "estimates", start=0.4)
add_calls("by_expected", "all_wide cox_wide all_plain", "estimates", order="expected")
add_calls("estimates", "paper_plain nis", "estimates")
add_calls("effects_types", LOOKED, "effects", ["patchy", "rare", "snp", "grade"])
add_calls("effects_halves", LOOKED, "effects", "x1", [0.2, 0.4], groups="halves")
add_calls("effects_cuts", "all_plain paper_plain", "effects", "x1", groups=[-1, 0.5])
add_calls("effects_periods", "all_plain all_given cox_entry", "effects", "x1", periods=[0.5, 2])
add_calls("effects_landmark", "all_plain all_competing", "effects", "x1", start=0.4)
add_calls("contrasts_types", LOOKED, "contrasts", ["patchy", "rare", "snp", "dosage", "grade"])
add_calls("kept_at_level", "paper_levels score_levels", "predict_set", 3, tau=0.5)
add_calls("long_summary", "all_wide paper_levels pool_plain", "summary", 25, form=str)
add_calls("narrow_sets", "all_wide", "signals", 0.5, limit=1, form=table)
add_calls("significance", "paper_plain paper_levels paper_beran nis sirs dcsis", "significance", 19)
add_calls(
    "stability",
    "all_plain all_every all_two_arms cox_plain paper_levels paper_given iterative sirs",
    "stability",
    3,
    seed=1,
)
add_calls("by_group", "pool_plain", "estimates", by={f"cohort {k}": "ab"[k > 0] for k in range(3)})
add_cases("marginal", "paper_plain paper_complete paper_beran paper_given paper_cubic", marginal)
add_cases("predict", "all_plain cox_plain nis", lambda fit, data: fit.predict(data(1))[:8])
add_cases(
    "transform",
    "all_plain paper_expressions matrix_paper",
    lambda fit, data: fit.transform(data(1))[:4],
)
add_cases(
    "replicate",
    "matrix_all",
    lambda fit, data: replicated(fit.replicate(data(1), studies.survival(1))),
)
add_cases(
    "replicate_absent",
    "all_plain",
    lambda fit, data: replicated(fit.replicate(data(1).drop(columns="x1"))),
)
add_cases(
    "alive_at",
    "signature_all_plain signature_all_entry",
    lambda model, data: model.survival(data(1), [1, 50], alive_at=0.5)[:8],
)

add_calls(
    "report",
    "all_plain all_every all_two_arms cox_given binary_plain paper_levels nis pool_plain "
    "atlas_plain",
    "report",
    form=recording.report,
)
add_calls(
    "report",
    "all_wide complete_weights score_levels paper_beran iterative",
    "report",
    signals=False,
    form=recording.report,
)

add_plots("utility", "all_plain paper_levels iterative cox_plain nis")
add_plots("curves", "paper_plain paper_levels paper_complete all_plain", "curves", features=FEW)
add_plots("quantiles", "paper_levels all_plain complete_plain", "quantiles")
add_plots("censoring", "paper_plain paper_beran", "censoring")
add_plots("survival", "all_plain all_every all_two_arms", "survival", features=["x1", "snp"])
add_plots("landmark", "all_plain", "survival", features="x2", groups="halves", start=0.3, until=3)
add_plots("evidence", "all_plain all_given all_two_arms complete_plain", "evidence")
add_plots("forest", f"{LOOKED} all_wide pool_plain", "forest")
add_plots("forest_by", "all_plain", "forest", by="sex", scale="raw")
add_plots("forest_random", "pool_binary", "forest", model="random")
add_plots("volcano", "all_wide cox_plain pool_plain atlas_plain", "volcano")
add_plots("qq", "all_wide cox_plain pool_plain atlas_plain", "qq")
add_plots("default", "atlas_plain signals_all_plain replication_all_plain signature_all_plain")
add_plots("default", "refined_paper_plain refined_cox_given")
for kind in ("survival", "calibration", "auc"):
    add_cases(
        f"plot_{kind}",
        "signature_all_plain signature_all_competing",
        lambda model, data, kind=kind: recording.plot(model.plot(kind, data(1))),
    )


# Simulations and data sets ------------------------------------------------------------------------


def example(name):
    drawn = qa.simulate.example(name, n=40, p=30, seed=3)
    return [drawn.name, drawn.formula, drawn.active(), drawn.active(0.5), drawn.data[:2]]


def glance(data):
    return [data.shape, data.iloc[:3, :8], data.select_dtypes("number").sum().sum()]


def lymphoma(tau):
    fit = qa.screen(DOT, qa.datasets.load_dlbcl("train"), tau)
    return [fit.to_frame()[:20], str(fit.summary())]


for design in words("1a 1b 1c 2 3a 3b 4 study_end hidden hazards valley crossing early"):
    CASES[f"simulate-example_{design}"] = partial(example, design)
CASES |= {
    "simulate-study": lambda: qa.simulate.study("1b", ["qasis", "nis"], 3, n=80, p=20),
    "simulate-options": lambda: qa.simulate.study("early", {"all": {"tau": "all"}}, 3, n=80, p=20),
    "datasets-breast": lambda: glance(qa.datasets.load_breast("gse4335")),
    "datasets-dlbcl": lambda: glance(qa.datasets.load_dlbcl("test", by="bair")),
    "datasets-support": lambda: glance(qa.datasets.load_support()),
    "datasets-lymphoma_all": partial(lymphoma, "all"),
    "datasets-lymphoma_paper": partial(lymphoma, 0.4),
}


# Notices ------------------------------------------------------------------------------------------


def spoiled(formula=SURV, options=None, **columns):
    """Screen a study in which some columns are replaced, and show the head of its summary."""
    data = cohort().assign(**columns)
    fit = qa.screen(formula, data, **({"tau": "all"} | (options or {})))
    return str(fit.summary(3))


def with_totals():
    data = studies.wide().abs()
    data.loc[len(data)] = data.sum()
    return repr(qa.screen("time ~ . - status", data, "all"))


def overlapping_spells():
    data = studies.spells()
    data["family"] = data["subject"]
    data.loc[120, "entry"] = 0.0  # the first subject's second spell
    return repr(qa.screen(f"{ENTRY} + cluster(family)", data, "all"))


def pool_with(formula, **columns):
    other = qa.screen(formula, cohort(1).assign(**columns), "all")
    return str(qa.pool([made("all_plain"), other]).summary(3))


NOTICES = {
    "negative_times": lambda: spoiled(time=lambda d: d.months.mask(d.index < 6, -d.months)),
    "dates": lambda: spoiled(time=lambda d: 2005 + d.months // 3),
    "forgotten_surv": lambda: spoiled(f"time ~ {TERMS}"),
    "censoring_flag": lambda: spoiled("Surv(time, CNSR) ~ x1 + x2", CNSR=lambda d: 1 - d.status),
    "missing_times": lambda: spoiled(time=lambda d: d.time.where(d.status == 1)),
    "missing_code": lambda: spoiled(x5=lambda d: d.x5.mask(d.index < 12, -9)),
    "alike_labels": lambda: spoiled(grade=lambda d: d.grade.mask(d.index < 20, "ii")),
    "restated": lambda: spoiled(x9=lambda d: 2 * d.time),
    "skipped": lambda: spoiled(x9=1.0, x10=np.nan),
    "infinite": lambda: spoiled(x9=lambda d: d.x9.mask(d.index < 2, np.inf)),
    "dropped_rows": lambda: spoiled(options={"given": "patchy"}),
    "few_clusters": lambda: spoiled(options={"cluster": "family"}, family=lambda d: d.index % 8),
    "empty_stratum": lambda: spoiled(
        options={"strata": "site"},
        site=lambda d: d.site.mask((d.status == 0) & (d.index < 60), "east"),
    ),
    "bent_covariate": lambda: spoiled(options={"tau": 0.5, "method": "cox", "given": "x2"}),
    "no_maximum": lambda: spoiled(
        options={"tau": 0.5, "method": "cox"}, rare=lambda d: (d.status == 0) & (d.index < 40)
    ),
    "overlapping_spells": overlapping_spells,
    "repeated_rows": lambda: repr(qa.screen(DOT, pd.concat([studies.wide()] * 2), "all")),
    "totals": with_totals,
    "shared_patients": lambda: repr(qa.pool([made("all_wide"), made("all_wide")])),
    "mirrored": lambda: pool_with(SURV, rare=lambda d: 1 - d.rare, snp=lambda d: 2 - d.snp),
    "other_outcome": lambda: pool_with(TIED),
}
CASES |= {f"notice-{name}": case for name, case in NOTICES.items()}


# Errors -------------------------------------------------------------------------------------------


def mistake(formula=SURV, *arguments, **options):
    return lambda: repr(qa.screen(formula, cohort(), *arguments, **options))


def unlinked():
    return pickle.loads(pickle.dumps(made("paper_plain")))


ERRORS = {
    "no_tilde": mistake("x1 + x2"),
    "no_response": mistake("~ x1"),
    "open_bracket": mistake("Surv(time, status ~ x1"),
    "misspelt_column": mistake("Surv(time, staus) ~ x1"),
    "misspelt_feature": mistake("y ~ x1 + grad"),
    "unknown_function": mistake("y ~ lgo(x5)"),
    "spline": mistake("y ~ bs(x1, df=4) + x2"),
    "penalised_spline": mistake("Surv(time, status) ~ pspline(x1)"),
    "swapped_surv": mistake("Surv(status, time) ~ x1"),
    "three_statuses": mistake("Surv(time, cause) ~ x1"),
    "text_response": mistake("grade ~ x1"),
    "late_entry": mistake("Surv(time, entry, status) ~ x1", "all"),
    "no_events": mistake("Surv(time, status == 5) ~ x1", "all"),
    "tau_range": mistake(SURV, 50),
    "tau_word": mistake(SURV, "median"),
    "tau_unreached": mistake(SURV, 0.99),
    "censor_word": mistake(SURV, 0.5, "kaplan"),
    "censor_complete": mistake(COMPLETE, 0.5, "km"),
    "method_word": mistake(method="lasso"),
    "utility_word": mistake(utility="r2"),
    "two_cut_offs": mistake(size=3, threshold=0.1),
    "size_zero": mistake(size=0),
    "fdr_without_tests": mistake(fdr=0.1),
    "fdr_range": mistake(SURV, "all", fdr=10),
    "ignored_knots": mistake(SURV, "all", knots=4),
    "ignored_bandwidth": mistake(bandwidth=0.3),
    "negative_knots": mistake(knots=-1),
    "nis_censored": mistake(method="nis"),
    "few_permutations": lambda: made("all_plain").significance(9),
    "signature_of_arms": lambda: made("all_two_arms").signature(),
    "cox_complete": mistake(COMPLETE, method="cox"),
    "paper_strata": mistake(strata="site"),
    "paper_arms": mistake(interaction="arm"),
    "unknown_covariate": mistake(given="aeg"),
    "negative_weights": mistake(SURV, "all", weights="x1"),
    "short_weights": mistake(SURV, "all", weights=[1, 2]),
    "layer_of_frame": mistake(layer="counts"),
    "data_is_a_path": lambda: qa.screen(SURV, "study.csv"),
    "few_rows": lambda: qa.screen(SURV, cohort()[:3]),
    "matrix_rows": lambda: qa.screen_matrix(studies.matrix().T, cohort().y),
    "matrix_names": lambda: screen_matrix(names=["a"]),
    "matrix_option": lambda: screen_matrix(szie=3),
    "iterative_all": lambda: qa.screen_iterative(SURV, cohort(), "all"),
    "iterative_method": lambda: qa.screen_iterative(SURV, cohort(), utility="r1"),
    "surv_lengths": lambda: qa.screen_matrix(studies.matrix(), qa.Surv([1, 2, 3], [1, 0])),
    "unknown_feature": lambda: made("all_plain").effects("x99"),
    "unknown_plot": lambda: made("all_plain").plot("manhattan"),
    "unknown_level": lambda: made("paper_levels").predict_set(tau=0.9),
    "paper_contrasts": lambda: made("paper_plain").contrasts(),
    "paper_signals": lambda: made("paper_plain").signals(),
    "absent_column": lambda: made("paper_plain").predict(cohort(1)[["x9"]]),
    "no_data": lambda: unlinked().stability(3),
    "other_data": lambda: unlinked().with_data(cohort(1)),
    "one_fold": lambda: made("all_plain").signature(folds=1),
    "report_path": lambda: made("all_plain").report(3),
    "pool_one": lambda: qa.pool([made("all_plain")]),
    "pool_paper": lambda: qa.pool([made("paper_plain"), made("paper_tied")]),
    "pool_outcomes": lambda: qa.pool([made("all_plain"), made("complete_plain")]),
    "no_outcomes": lambda: qa.screen_outcomes([], cohort()),
    "align_no_match": lambda: qa.align(numbers().rename(index="a{}".format), cohort()[["y"]]),
    "sets_no_match": lambda: qa.gene_sets(cohort(), studies.SETS),
    "crq_tau": lambda: qa.crq("y ~ x1", cohort(), 2),
    "unknown_example": lambda: qa.simulate.example("5"),
    "unknown_cohort": lambda: qa.datasets.load_breast("tcga"),
}
CASES |= {f"error-{name}": case for name, case in ERRORS.items()}


# What is stored -----------------------------------------------------------------------------------

# One of each kind, method and design. To store every thing would make the file too large.
STORED = words("""
    all_plain all_given all_competing all_two_arms all_three_arms all_dose all_every all_spells
    all_expressions all_outside all_sets all_aligned score_levels complete_given binary_strata
    cox_plain cox_every cox_two_arms paper_levels paper_beran paper_given paper_residual
    paper_cubic paper_expressions iterative nis sirs dcsis matrix_paper matrix_sparse matrix_given
    signals_all_given replication_all_plain refined_paper_given refined_cox_plain
    signature_all_strata signature_all_competing signature_all_expressions signature_binary_given
    rescaled_signature_all_plain pool_plain pool_binary cohort_summary_all_plain atlas_given
    crq_levels crq_complete selector_paper selector_all study_aligned study_sets surv
    summary_all_plain summary_paper_levels summary_pool_plain
""")
# The questions that an object answers from what it holds, with no link to its data.
HELD = ("table", "text", "attributes", "kept")


def linked(name, opened):
    """Give an opened object its training data again, if it can take them."""
    if not hasattr(opened, "with_data"):
        return opened
    return opened.with_data(THINGS[name].data(0))


def record_answer(name, label, opened):
    """Ask an opened object a question, as the case of that label asks a new one."""
    thing = THINGS[name]
    return recording.record(lambda: thing.questions[label](opened, thing.data))


def shortened(value):
    """Keep ten digits, which is three more than the tests compare."""
    if isinstance(value, dict):
        return {key: shortened(each) for key, each in value.items()}
    if isinstance(value, list):
        return [shortened(each) for each in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def write(file_name, content):
    (HERE / file_name).write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    matplotlib.use("Agg")
    # Store first: a user may pickle a result before asking it anything.
    pickles = {name: pickle.dumps(made(name)) for name in STORED}
    answers = {name: recording.record(case) for name, case in CASES.items()}
    write("format-5.pickle.gz", pickle.dumps(pickles))
    write("answers-5.json.gz", json.dumps(shortened(answers)).encode())
