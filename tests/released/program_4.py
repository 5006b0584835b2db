"""A user's program, written against commit 0fb413f. Do not edit it to suit a later release.

With that commit first on the path, this records what the program gets and what it stores:

    PYTHONPATH=<a checkout of 0fb413f> python tests/released/program_4.py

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
    from . import program_3
    from .program_1 import HERE, plain
else:
    import program_3
    from program_1 import HERE, plain

WIDE = "Surv(time, status) ~ ."
OUTCOMES = {"death": program_3.SURV, "size": f"y ~ {program_3.TERMS}"}
OUTCOMES["case"] = f"case ~ {program_3.TERMS}"
SETS = {"first": ["g0", "g1", "g2"], "mixed": {"g3": 1, "g50": -1, "g51": 1}}
PAIRS = ["n", "events", "z", "p_value", "q_value", "q_overall"]
POOLED = ["cohorts", "n", "events", "z", "p_value", "q_value", "heterogeneity_p_value", "pattern"]


def wide(seed, n=150):
    """Draw enough features for the q-values to learn their weights. Twenty act early."""
    rng = np.random.RandomState(seed)  # its stream is frozen
    life, end = rng.exponential(size=n), rng.uniform(0, 4, n)
    genes = rng.normal(size=(n, 110)) + np.outer(life < 0.25, np.arange(110) < 20)
    data = pd.DataFrame(genes).add_prefix("g")
    return data.assign(time=np.minimum(life, end), status=(life <= end) * 1)


def build():
    """Make one of everything that can be stored, beside the form of data that it reads."""
    things, train = program_3.build(), program_3.cohort(0)
    fits = {name: qa.screen(WIDE, wide(seed), "all") for seed, name in enumerate(["one", "two"])}
    other = qa.screen(program_3.SURV, program_3.cohort(1), "all")
    x, y = wide(0).iloc[:, :110], qa.Surv(wide(0).time, wide(0).status)
    sets = qa.gene_sets(wide(0), SETS, min_size=2)
    return things | {
        "all, wide": (fits["one"], "wide"),
        "all, sets": (qa.screen(WIDE, sets, "all"), "wide"),
        "sets": (sets, "wide"),
        "selector": (qa.QuantileScreener("all", fdr=0.1).fit(x, y), "wide"),
        "atlas": (qa.screen_outcomes(OUTCOMES, train, given={"size": "x1"}), "frame"),
        "atlas, cox": (qa.screen_outcomes([program_3.SURV], train, method="cox"), "frame"),
        "atlas, wide": (qa.screen_outcomes([WIDE, "g109 ~ ."], wide(0)), "wide"),
        "pooled": (qa.pool([things["all, plain"][0], other]), "frame"),
        "pooled, wide": (qa.pool(fits), "wide"),
        "summaries": ([fit.without_patients() for fit in fits.values()], "wide"),
    }


def pooled_figures(pooled):
    named = [name for name in ("x2", "x3", "g2", "g3") if name in pooled.ranking]
    columns = [*program_3.RATIOS, "i_squared", "heterogeneity_p_value"]
    return {
        "table": program_3.by_feature(pooled.to_frame(), POOLED),
        "ranking": pooled.ranking,
        "estimates": program_3.by_feature(pooled.estimates(named, model="random"), columns),
    }


def stored_figures(thing, form):
    """Ask for what an object holds, and for its predictions."""
    if isinstance(thing, qa.Atlas):
        by_outcome = thing.to_frame().groupby("outcome")
        return {"pairs": {name: program_3.by_feature(own, PAIRS) for name, own in by_outcome}}
    if isinstance(thing, qa.Pooled):
        return pooled_figures(thing)
    if isinstance(thing, qa.QuantileScreener):
        return {"scores": thing.scores_, "kept": thing.result_.predict_set()}
    if isinstance(thing, list):
        return {"sizes": [[each.n, each.events, len(each.names)] for each in thing]}
    return program_3.stored_figures(thing, form)


def computed_figures(thing, form, name):
    """Ask for what is worked out afresh at each call."""
    if isinstance(thing, list):
        return pooled_figures(qa.pool(thing))
    return {} if form == "wide" else program_3.computed_figures(thing, form, name)


def answers(thing, form, name):
    return stored_figures(thing, form) | computed_figures(thing, form, name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qa.ScreenWarning)
    things = build()
    stored = pickle.dumps(things)
    recorded = json.dumps(plain({name: answers(*pair, name) for name, pair in things.items()}))
    (HERE / "answers-4.json.gz").write_bytes(gzip.compress(recorded.encode(), mtime=0))
    (HERE / "format-4.pickle.gz").write_bytes(gzip.compress(stored, mtime=0))
