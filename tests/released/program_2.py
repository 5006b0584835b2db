"""A user's program, written against commit df6a4a8. Do not edit it to suit a later release.

With that commit first on the path, this records what the program gets and what it stores:

    PYTHONPATH=<a checkout of df6a4a8> python tests/released/program_2.py

Record under pandas 2, whose pickles pandas 3 reads too.
"""

import gzip
import json
import pickle
import warnings

import numpy as np
import pandas as pd

import qascreen as qa

if __package__:
    from .program_1 import HERE, plain
else:
    from program_1 import HERE, plain

GENES = [f"x{j}" for j in range(1, 9)]
TERMS = " + ".join([*GENES, "rare", "grade"])
SURV = f"Surv(time, status) ~ {TERMS}"
DESIGNS = {
    "plain": (SURV, {}),
    "given": (SURV, {"given": ["x1", "grade"]}),
    "strata": (f"{SURV} + strata(site)", {}),
    "entry": (f"Surv(entry, time, status) ~ {TERMS}", {}),
    "weights": (SURV, {"weights": "w"}),
    "competing": (f"Surv(time, cause == 1, competing=cause == 2) ~ {TERMS}", {}),
    "every design": (
        f"Surv(entry, time, cause == 1, competing=cause == 2) ~ {TERMS} + strata(site)",
        {"weights": "w", "given": "x1"},
    ),
}
TABLE = ["feature", "rank", "selected", "utility", "p_value", "q_value", "z", "n"]
EFFECTS = ["feature", "group", "n", "events", "tau", "quantile", "lower", "upper"]
EFFECTS += ["hazard_ratio", "hr_lower", "hr_upper"]
VALIDATION = ["slope", "std_error", "p_value", "loss", "constant_loss", "concordance", "tau", "n"]


def cohort(seed, n=200):
    rng = np.random.RandomState(seed)  # its stream is frozen
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=GENES)
    data["x8"] = data["x8"].mask(rng.uniform(size=n) < 0.1)
    data["rare"] = (rng.uniform(size=n) < 0.06) * 1
    data["grade"], data["site"] = rng.choice(list("abc"), n), rng.choice(["north", "south"], n)
    index = 0.8 * data.x1 + 0.4 * data.x2**2 - 0.5 * data.x3 + 0.4 * (data.grade == "c")
    life, end = rng.exponential(size=n) * np.exp(-index), rng.uniform(0, 4, n)
    time, status = np.minimum(life, end), (life <= end) * 1
    return data.assign(
        time=time,
        status=status,
        cause=status * rng.choice([1, 1, 1, 2], n),
        entry=time * rng.uniform(-2, 0.5, n).clip(0),
        w=rng.choice([1.0, 3.0], n),
        y=index + rng.normal(size=n),
    )


def build():
    """Make one of everything that can be stored, beside the form of data that it reads."""
    train = cohort(0)
    x, y = train[GENES[:7]].to_numpy(), qa.Surv(train.time, train.status)
    things = {}
    for design, (formula, options) in DESIGNS.items():
        things[f"all, {design}"] = qa.screen(formula, train, "all", size=4, **options)
        things[f"cox, {design}"] = qa.screen(formula, train, method="cox", size=4, **options)
        if "strata" not in formula:
            things[f"paper, {design}"] = qa.screen(formula, train, 0.3, size=4, **options)
    things |= {
        "all, complete": qa.screen(f"y ~ {TERMS}", train, "all", fdr=0.1),
        "levels": qa.screen(SURV, train, [0.2, 0.4], utility="score", size=4),
        "crq": qa.crq("Surv(time, status) ~ x1 * grade", train, 0.3, n_bootstrap=20),
        "refined": things["all, plain"].refine(2),
    }
    for name in ("all, plain", "all, given", "all, competing", "all, complete", "cox, weights"):
        things[f"signature of {name}"] = things[name].signature(folds=4)
    return {name: (thing, "frame") for name, thing in things.items()} | {
        "matrix": (qa.screen_matrix(x, y, "all", size=3), "matrix"),
        "covariates": (qa.screen_matrix(x, y, "all", size=3, given=train[["grade"]]), "pair"),
        "selector": (qa.QuantileScreener("all", fdr=0.1).fit(x, y), "matrix"),
        "Surv": (y, "matrix"),
    }


def data_for(form, seed):
    data = cohort(seed)
    x = data[GENES[:7]].to_numpy()
    return {"frame": data, "matrix": x, "pair": (x, data[["grade"]])}[form]


def stored_figures(thing, form):
    """Ask for what an object holds, and for its predictions."""
    new = data_for(form, 1)
    if isinstance(thing, qa.Surv):
        return {"times": np.asarray(thing.time)[:5], "events": np.asarray(thing.event)[:5]}
    if isinstance(thing, qa.QuantileScreener):
        return {"scores": thing.scores_, "kept": thing.transform(new)[:3]}
    if isinstance(thing, qa.CrqResult):
        return {"table": thing.to_frame(), "predict": thing.predict(new)[:9]}
    if isinstance(thing, qa.RefinedModel):
        return {"features": thing.features, "predict": thing.predict(new)[:9]}
    if isinstance(thing, qa.Signature):
        return {
            "features": thing.features,
            "risk": thing.risk(new)[:9],
            "predict": thing.predict(new, [0.2, 0.3])[:9],
            "cross_validated": thing.cross_validated[["concordance", "loss", "constant_loss"]],
        }
    table = thing.to_frame()
    columns = [*TABLE, "pattern", "hazard_ratio", "hr_lower", "hr_upper", "norm", "r1"]
    rows = {}
    for row in table.to_dict("records"):
        rows.setdefault(row["feature"], []).append({c: row[c] for c in columns if c in row})
    return {"table": rows, "ranking": thing.ranking, "kept": thing.predict_set()}


def computed_figures(thing, form, name):
    """Ask for what is worked out afresh at each call."""
    if isinstance(thing, qa.Signature | qa.RefinedModel) and not name.endswith(("ing", "weights")):
        return {"validate": thing.validate(data_for(form, 1), n_bootstrap=20)[VALIDATION]}
    if not isinstance(thing, qa.ScreenResult):
        return {}
    figures = {"effects": thing.effects(["x2", "x3"], 0.2)[EFFECTS]}
    if name.startswith("all"):
        table = thing.with_data(data_for(form, 0)).significance(19, seed=2)
        figures["significance"] = table["p_fwer"].to_dict()
    return figures


def answers(thing, form, name):
    return stored_figures(thing, form) | computed_figures(thing, form, name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qa.ScreenWarning)
    things = build()
    recorded = json.dumps(plain({name: answers(*pair, name) for name, pair in things.items()}))
    (HERE / "answers-2.json.gz").write_bytes(gzip.compress(recorded.encode(), mtime=0))
    (HERE / "format-2.pickle.gz").write_bytes(gzip.compress(pickle.dumps(things), mtime=0))
