"""Time qascreen beside its peers and against itself, and print the ratios as Markdown tables."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from . import memory, peers, startup, variants

SECTIONS = {
    "peers": peers.measure,
    "variants": variants.measure,
    "startup": startup.measure,
    "memory": memory.measure,
    "million": memory.measure_million,
}
USUAL = ["peers", "variants", "startup", "memory"]


def hardware() -> str:
    """Name the processor and the versions that the figures depend on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "pandas"))
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {libraries}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {list(SECTIONS)}; by default {USUAL}")
    chosen = parser.parse_args().sections or USUAL
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"{sorted(unknown)} is not among {list(SECTIONS)}")
    print(hardware())
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name]()


if __name__ == "__main__":
    main()
