"""Open what other installations stored in a folder, and store this one's beside it.

    python tests/released/exchange.py <folder>

Run it under pandas 2 and 3, with and without pyarrow. Each must print what the writer printed.
"""

import pickle
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import qascreen as qa

SURV = "Surv(time, status) ~ ."
OUTSIDE = np.linspace(0, 1, 150)  # a term that uses this suits only the training rows


def cohort(seed):
    """Draw columns of each type whose insides differ between installations."""
    rng = np.random.RandomState(seed)
    x, n = rng.normal(size=(150, 4)), 150
    data = pd.DataFrame(x, [f"P{k}" for k in range(n)], [*"abcd"])
    data["time"], data["status"] = rng.exponential(np.exp(-x[:, 0])), 1 * (rng.rand(n) < 0.8)
    data["sex"] = rng.choice(["f", "m"], n)
    data["smoker"] = pd.array(rng.choice(["no", "yes"], n), "string")
    data["band"] = pd.cut(x[:, 1], [-9, 0, 9])
    data["count"] = pd.array([None, *rng.poisson(2, n - 1)], "Int64")
    data["seen"] = pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(range(n), "D")
    data["site"] = pd.Categorical(rng.choice(["north", "south"], n))
    data["ward"] = rng.choice(["east", "west", None], n).tolist()
    if find_spec("pyarrow"):
        data["c"] = data["c"].astype("float64[pyarrow]")
    return data


def things():
    """Make one of each thing that can be stored."""
    one, two = cohort(0), cohort(1)
    fit, other = (qa.screen(SURV, data, "all") for data in (one, two))
    y, genes = qa.Surv(one.time, one.status), one[[*"abcd"]]
    return {
        "result": fit,
        "regression": qa.crq("d ~ a + I(OUTSIDE + seen.dt.hour)", one[["a", "d", "seen", "ward"]]),
        "cohort summary": fit.without_patients(),
        "summary": fit.summary(),
        "signals": fit.signals(),
        "replication": fit.replicate(two),
        "signature": fit.signature(folds=3),
        "pooled": qa.pool([fit, other]),
        "atlas": qa.screen_outcomes([SURV, "d ~ ."], one),
        "study": qa.gene_sets(one, {"set": ["a", "b"]}, min_size=2),
        "selector": qa.QuantileScreener("all", given=one[["sex", "count"]]).fit(genes, y),
    }


def shown(thing):
    """Put an object to use, and give what it prints."""
    if isinstance(thing, qa.CohortSummary):
        return str(qa.pool([thing, qa.screen(SURV, cohort(1), "all")]).summary())
    if isinstance(thing, qa.Study):
        return str(qa.screen(SURV + " + sex + band + smoker + count", thing, "all").summary())
    if isinstance(thing, qa.CrqResult):
        return str(thing.predict(cohort(0)).round(6).tolist())
    if isinstance(thing, qa.Signature):
        return str(thing.risk(cohort(1)).round(6).tolist())
    thing = getattr(thing, "result_", thing)
    return str(thing.summary() if hasattr(thing, "summary") else thing)


def exchange(folder):
    folder.mkdir(exist_ok=True)
    for path in sorted(folder.iterdir()):
        for name, (thing, printed) in pickle.loads(path.read_bytes()).items():
            assert shown(thing) == printed, f"{name}, from {path.name}:\n{shown(thing)}\n{printed}"
        print(f"opened what {path.name} stored")
    own = f"pandas {pd.__version__[0]} with{'' if find_spec('pyarrow') else 'out'} pyarrow"
    (folder / own).write_bytes(pickle.dumps({k: (v, shown(v)) for k, v in things().items()}))


if __name__ == "__main__":
    warnings.simplefilter("ignore", qa.ScreenWarning)
    exchange(Path(sys.argv[1]))
