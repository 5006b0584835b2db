"""Whether `significance` holds its error rates, and its power."""

import numpy as np

import qascreen as qa
from benchmarks.harness import print_table

RUNS, N, P, ACTIVE = 200, 200, 600, 6
FAMILY_WISE, FALSE_DISCOVERY = 0.05, 0.10


def draw(rng: np.random.Generator, effect: float, censored: bool) -> tuple[np.ndarray, qa.Surv]:
    """Features are normal, log-normal and 0/1/2 in turn; the inactive ones are correlated."""
    z = rng.standard_normal((P, N))
    for j in range(ACTIVE + 1, P):
        z[j] = 0.5 * z[j - 1] + np.sqrt(0.75) * z[j]
    life = np.exp(effect * z[:ACTIVE].sum(axis=0) + 0.5 * rng.standard_normal(N))
    end = rng.exponential(4, N) if censored else np.inf
    z[1::3], z[2::3] = np.exp(z[1::3]), np.digitize(z[2::3], [0, 1.15])
    return z.T, qa.Surv(np.minimum(life, end), life <= end)


def one_run(rng: np.random.Generator, effect: float, censored: bool) -> list[float]:
    x, y = draw(rng, effect, censored)
    table = qa.screen_matrix(x, y, names=range(P), progress=False).significance(seed=rng)
    active = table.index < (ACTIVE if effect else 0)
    strict, loose = table["p_fwer"] <= FAMILY_WISE, table["q_value"] <= FALSE_DISCOVERY
    return [
        1 - y.event.mean(),
        strict[~active].any(),
        loose[~active].sum() / max(loose.sum(), 1),
        strict[active].sum() / ACTIVE,
        loose[active].sum() / ACTIVE,
    ]


def run() -> None:
    """Print each mean with its Monte Carlo error."""
    rng, rows = np.random.default_rng(0), []
    for effect in (0.0, 0.5):
        for censored in (False, True):
            runs = np.array([one_run(rng, effect, censored) for _ in range(RUNS)], float)
            means, errors = runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(RUNS)
            cells = [f"{m:.3f} ({e:.3f})" for m, e in zip(means[1:], errors[1:], strict=True)]
            cells[2:] = cells[2:] if effect else ["", ""]
            rows.append((ACTIVE if effect else 0, f"{means[0]:.0%}", *cells))
    rates = ["family-wise rate", "false discovery rate", "power, p_fwer", "power, q_value"]
    print_table(["active", "censored", *rates], rows)
