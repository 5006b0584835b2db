"""A user's program, written against commit 8fea5ed. Do not edit it to suit a later release.

With that commit first on the path, this records what the program gets and what it stores:

    PYTHONPATH=<a checkout of 8fea5ed> python tests/released/program_3.py

Record under pandas 2, whose pickles pandas 3 reads too.
"""

import gzip
import json
import pickle
import warnings

import numpy as np

import qascreen as qa

if __package__:
    from . import program_2
    from .program_1 import HERE, plain
else:
    import program_2
    from program_1 import HERE, plain

SURV, TERMS, GENES = program_2.SURV, program_2.TERMS, program_2.GENES
DESIGNS = {
    "plain": (SURV, {}),
    "given": (SURV, {"given": ["x1", "grade"]}),
    "strata": (f"{SURV} + strata(site)", {}),
    "clusters": (f"{SURV} + cluster(family)", {}),
    "interaction": (SURV, {"interaction": "arm"}),
    "dose": (SURV, {"interaction": "w", "given": "x1"}),
}
ESTIMATES = ["p_value", "q_value", "pattern", "wrong_sign", "expected_lower", "expected_upper"]
RATIOS = ["hazard_ratio", "hr_lower", "hr_upper", "expected_hr"]
SHIFTS = ["shift", "shift_lower", "shift_upper", "expected_shift"]
REPLICATED = ["p_value", "q_value", "new_lower", "new_upper", "combined_lower"]


def cohort(seed):
    data, rng = program_2.cohort(seed), np.random.RandomState(seed + 10)
    arm = rng.choice(["drug", "placebo"], len(data))
    return data.assign(family=np.arange(len(data)) // 2, arm=arm, case=(data.y > 0.5) * 1)


def aligned(seed):
    data = cohort(seed).rename(index=lambda row: f"P{seed}-{row}")
    genes = data[GENES].rename(index=lambda patient: f"{patient}-01").T
    return qa.align(genes, data[["time", "status", "grade"]][::-1], ids=lambda name: name[:-3])


def data_for(form, seed):
    return aligned(seed) if form == "study" else cohort(seed)


def build():
    """Make one of everything that can be stored, beside the form of data that it reads."""
    train, things = cohort(0), {}
    for design, (formula, options) in DESIGNS.items():
        things[f"all, {design}"] = qa.screen(formula, train, "all", size=4, **options)
        things[f"cox, {design}"] = qa.screen(formula, train, method="cox", size=4, **options)
    things |= {
        "all, complete": qa.screen(f"y ~ {TERMS}", train, "all", size=4),
        "all, binary": qa.screen(f"case ~ {TERMS}", train, "all", size=4),
        "levels": qa.screen(SURV, train, [0.2, 0.4], utility="score", size=4),
        "paper": qa.screen(SURV, train, 0.3, size=4),
    }
    for name in ("all, plain", "all, given", "cox, clusters", "paper"):
        things[f"signature of {name}"] = things[name].signature(size=3, folds=4)
    for name in ("all, plain", "cox, given", "all, complete"):
        things[f"replication of {name}"] = things[name].replicate(cohort(1))
    return {name: (thing, "frame") for name, thing in things.items()} | {
        "study": (aligned(0), "study"),
        "cox, study": (qa.screen("Surv(time, status) ~ .", aligned(0), method="cox"), "study"),
    }


def by_feature(table, columns):
    return table.set_index("feature")[[c for c in columns if c in table]].to_dict("index")


def replicated(again):
    table = by_feature(again.to_frame(), [*RATIOS, *SHIFTS, *REPLICATED])
    return {"table": table, "p_value": again.p_value, "absent": again.absent}


def stored_figures(thing, form):
    """Ask for what an object holds, and for its predictions."""
    if isinstance(thing, qa.Study):
        return {"X": thing.X[:3], "obs": thing.obs[:3], "names": list(thing.var_names)}
    if isinstance(thing, qa.Replication):
        return replicated(thing)
    figures = program_2.stored_figures(thing, "frame")
    if isinstance(thing, qa.Signature):
        figures["survival"] = thing.survival(cohort(1), [0.3, 1])[:9]
        figures["coefficients"] = thing.coefficients[["centre", "coefficient"]]
    return figures


def computed_figures(thing, form, name):
    """Ask for what is worked out afresh at each call."""
    new = data_for(form, 1)
    if isinstance(thing, qa.Signature):
        accuracy = thing.accuracy(new, [0.3, 1])[["auc", "brier", "baseline_auc", "baseline_brier"]]
        checked = thing.validate(new, n_bootstrap=20)
        named = [*program_2.VALIDATION, "concordance_lower", "difference", "added_p_value"]
        return {"accuracy": accuracy, "validate": checked[named].to_dict()}
    if not isinstance(thing, qa.ScreenResult):
        return {}
    figures = {"effects": thing.effects(["x2", "x3"], 0.2)[program_2.EFFECTS]}
    if name != "paper":
        table = thing.estimates(["x2", "x3"])
        figures["estimates"] = by_feature(table, [*RATIOS, *SHIFTS, *ESTIMATES, "low_hr"])
        figures["replicate"] = replicated(thing.replicate(new))
    return figures


def answers(thing, form, name):
    return stored_figures(thing, form) | computed_figures(thing, form, name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qa.ScreenWarning)
    things = build()
    recorded = json.dumps(plain({name: answers(*pair, name) for name, pair in things.items()}))
    (HERE / "answers-3.json.gz").write_bytes(gzip.compress(recorded.encode(), mtime=0))
    (HERE / "format-3.pickle.gz").write_bytes(gzip.compress(pickle.dumps(things), mtime=0))
