"""What follows a screen: estimates, signatures, and `refine` and `crq` on tall data."""

import warnings
from functools import partial

import qascreen as qa

from .harness import SURV, print_table, seconds

MODEL_FEATURES = 20
MODEL_ROWS = 2000  # and then ten times as many
MODEL_LEVEL = 0.3  # low, since the design's study ends early
SIGNATURE_FEATURES = 2000
SIGNATURE_ROWS = 300  # and then ten times as many


def beside_their_screen() -> None:
    """Print what the estimates and signatures of the lymphoma study cost, in screens of it."""
    screen = partial(qa.screen, SURV, qa.datasets.load_dlbcl("train"), "all", progress=False)
    fit = screen()
    calls = {
        "`estimates()`": fit.estimates,
        '`estimates(order="expected")`': partial(fit.estimates, order="expected"),
        "`signature()`": fit.signature,
        "`signature(size=10)`": partial(fit.signature, 10),
    }
    times = seconds({"screen": screen, **calls}, rounds=5)
    rows = []
    for name in calls:
        rows.append([name, f"{times[name]:.3f}", f"{times[name] / times['screen']:.1f}x"])
    print_table(["the lymphoma training rows", "seconds", "over their screen"], rows)


def growth_header(rows: int) -> list[str]:
    """Head a table of the times at so many rows, and at ten times as many."""
    return ["seconds", f"n = {rows:,}", f"{10 * rows:,}", f"{10 * rows:,} over {rows:,}"]


def model_seconds(rows: int) -> dict[str, float]:
    """Time the two joint quantile models on a study of so many rows."""
    data = qa.simulate.example("study_end", rows, MODEL_FEATURES, seed=0).data
    fit = qa.screen(SURV, data, MODEL_LEVEL, progress=False)
    crq = partial(qa.crq, SURV, data, MODEL_LEVEL, progress=False)
    return seconds({"`refine()`": fit.refine, "`crq`": crq}, rounds=3)


def growth_of_models() -> None:
    """Print how the times of `refine` and `crq` grow with the rows."""
    usual = model_seconds(MODEL_ROWS)
    tall = model_seconds(10 * MODEL_ROWS)
    rows = []
    for name in usual:
        label = f"{name}, of {MODEL_FEATURES} features"
        growth = tall[name] / usual[name]
        rows.append([label, f"{usual[name]:.2f}", f"{tall[name]:.2f}", f"{growth:.1f}x"])
    print_table(growth_header(MODEL_ROWS), rows)


def growth_of_signatures() -> None:
    """Print how the time of `signature` grows with the rows."""
    calls = {}
    for name, rows in {"usual": SIGNATURE_ROWS, "tall": 10 * SIGNATURE_ROWS}.items():
        data = qa.simulate.example("hazards", rows, SIGNATURE_FEATURES, seed=0).data
        calls[name] = qa.screen(SURV, data, "all", progress=False).signature
    times = seconds(calls, rounds=1)
    row = [
        f"`signature()`, of {SIGNATURE_FEATURES:,} features",
        f"{times['usual']:.1f}",
        f"{times['tall']:.1f}",
        f"{times['tall'] / times['usual']:.1f}x",
    ]
    print_table(growth_header(SIGNATURE_ROWS), [row])


def measure() -> None:
    """Print the three tables."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    beside_their_screen()
    growth_of_models()
    growth_of_signatures()
