"""Time qascreen beside its peers and against itself, and print the ratios as Markdown tables."""

from . import (
    after,
    aligning,
    biobank,
    guard,
    memory,
    outcomes,
    peers,
    score,
    signals,
    startup,
    variants,
)
from .harness import run_sections

SECTIONS = {
    "guard": guard.measure,
    "biobank": biobank.measure,
    "genotypes": biobank.measure_genotypes,
    "outcomes": outcomes.measure,
    "sets": outcomes.measure_sets,
    "score": score.measure,
    "notices": score.measure_notices,
    "peers": peers.measure,
    "variants": variants.measure,
    "after": after.measure,
    "signals": signals.measure,
    "align": aligning.measure,
    "startup": startup.measure,
    "memory": memory.measure,
    "million": memory.measure_million,
}

if __name__ == "__main__":
    run_sections("benchmarks", __doc__, SECTIONS, usual=list(SECTIONS)[:-1])
