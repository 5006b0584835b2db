"""Time qascreen beside its peers and against itself, and print the ratios as Markdown tables."""

import qascreen as qa

from . import (
    after,
    aligning,
    biobank,
    guard,
    memory,
    outcomes,
    peers,
    quantiles,
    score,
    signals,
    startup,
    variants,
)
from .harness import chosen_sections, run_sections

SECTIONS = {
    "guard": guard.measure,
    "biobank": biobank.measure,
    "genotypes": biobank.measure_genotypes,
    "outcomes": outcomes.measure,
    "sets": outcomes.measure_sets,
    "score": score.measure,
    "notices": score.measure_notices,
    "quantiles": quantiles.measure,
    "peers": peers.measure,
    "variants": variants.measure,
    "after": after.measure,
    "signals": signals.measure,
    "align": aligning.measure,
    "startup": startup.measure,
    "memory": memory.measure,
    "million": memory.measure_million,
}
USUAL = [name for name in SECTIONS if name != "million"]  # that one needs 4 GB


def main() -> None:
    """Run the sections that the command line names."""
    chosen = chosen_sections("benchmarks", __doc__, SECTIONS, USUAL)
    # Only `startup` is about the first call. The others time the compiled code, once it is ready.
    if list(chosen) != ["startup"]:
        qa.precompile()
    run_sections(chosen)


if __name__ == "__main__":
    main()
