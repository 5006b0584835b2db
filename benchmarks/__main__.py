"""Time qascreen beside its peers and against itself, and print the ratios as Markdown tables."""

from . import memory, peers, startup, variants
from .harness import run_sections

SECTIONS = {
    "peers": peers.measure,
    "variants": variants.measure,
    "startup": startup.measure,
    "memory": memory.measure,
    "million": memory.measure_million,
}

if __name__ == "__main__":
    run_sections("benchmarks", __doc__, SECTIONS, usual=["peers", "variants", "startup", "memory"])
