"""What follows a screen: estimates, signatures, and `refine` and `crq` on tall data."""

import warnings
from functools import partial

import qascreen as qa

from .harness import print_table, seconds

SURV = "Surv(time, status) ~ ."


def measure() -> None:
    """Print the first ones' times in screens, and how the others' grow with the rows."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    screen = partial(qa.screen, SURV, qa.datasets.load_dlbcl("train"), "all", progress=False)
    fit = screen()
    calls = {
        "screen": screen,
        "`estimates()`": fit.estimates,
        '`estimates(order="expected")`': partial(fit.estimates, order="expected"),
        "`signature()`": fit.signature,
        "`signature(size=10)`": partial(fit.signature, 10),
    }
    times = seconds(calls, rounds=5)
    rows = [(name, f"{t:.3f}", f"{t / times['screen']:.1f}x") for name, t in times.items()]
    print_table(["the lymphoma training rows", "seconds", "over their screen"], rows[1:])

    times = {}
    for n in (2_000, 20_000):
        data = qa.simulate.example("study_end", n, 20, seed=0).data
        calls = {
            "`refine()`, of 20 features": qa.screen(SURV, data, 0.3, progress=False).refine,
            "`crq`, of 20 features": partial(qa.crq, SURV, data, 0.3, progress=False),
        }
        for name, elapsed in seconds(calls, rounds=3).items():
            times.setdefault(name, []).append(elapsed)
    rows = [
        (name, *(f"{t:.2f}" for t in each), f"{each[1] / each[0]:.1f}x")
        for name, each in times.items()
    ]
    print_table(["seconds", "n = 2,000", "20,000", "20,000 over 2,000"], rows)

    fits = (
        qa.screen(SURV, qa.simulate.example("hazards", n, 2000, seed=0).data, "all", progress=False)
        for n in (300, 3000)
    )
    usual, tall = seconds({str(k): fit.signature for k, fit in enumerate(fits)}, 1).values()
    row = [
        "`signature()`, of 2,000 features",
        f"{usual:.1f}",
        f"{tall:.1f}",
        f"{tall / usual:.1f}x",
    ]
    print_table(["seconds", "n = 300", "3,000", "3,000 over 300"], [row])
