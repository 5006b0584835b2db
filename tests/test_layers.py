"""Every import, at the top of a module or inside a function, keeps to the order of layers."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import qascreen

PACKAGE = Path(qascreen.__file__).parent
PAGE = Path(__file__).parent.parent / "docs/architecture.md"
FRONTS = {"results.result", "results.replication", "results.signals"}  # they lead to plots, models


def layers():
    """Read the order from the manual, lowest first. It is stated nowhere else."""
    table = PAGE.read_text().split("## Layers")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    return {name: rank for rank, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def modules():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts != ("__init__",) and parts[0] != "data":
            yield ".".join(parts), path.read_text()


def imports(module, source):
    """List the modules of the package that some code imports, anywhere in it."""
    package = f"qascreen.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        found = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found = [f"{base}.{alias.name}" for alias in node.names]
        for name in found:
            if name.startswith("qascreen."):
                name = name.removeprefix("qascreen.")
                place = PACKAGE.joinpath(*name.split("."))
                is_module = place.is_dir() or place.with_suffix(".py").exists()
                yield name if is_module else name.rpartition(".")[0]


def upward(module, source):
    rank = layers()
    own = rank[module.partition(".")[0]]
    return [name for name in imports(module, source) if rank[name.partition(".")[0]] > own]


def test_no_module_imports_a_higher_layer():
    found = {name: upward(name, source) for name, source in modules() if name not in FRONTS}
    assert len(found) > 100
    assert {name: above for name, above in found.items() if above} == {}


def test_other_rooms_use_only_the_interface_of_the_score_statistic():
    outside = {name: source for name, source in modules() if not name.startswith("score.")}
    used = {each for name, source in outside.items() for each in imports(name, source)}
    assert {name for name in used if name.partition(".")[0] == "score"} == {"score"}


def test_no_two_classes_share_a_name():
    names = [name for _, source in modules() for name in re.findall(r"^class (\w+)", source, re.M)]
    assert len(names) == len(set(names)) > 100


def test_no_imports_run_in_a_circle():
    graph = {
        name.removesuffix(".__init__"): set(imports(name, source)) for name, source in modules()
    }
    assert len([*TopologicalSorter(graph).static_order()]) > 100


@pytest.mark.parametrize(
    "source",
    [
        "def f():\n    from ..plots.drawing import short",
        "import qascreen.plots.drawing",
        "if True:\n    from ..plots import drawing",
    ],
)
def test_the_check_sees_every_form_of_import(source):
    assert upward("results.summary", source) == ["plots.drawing"]


@pytest.mark.parametrize("name", qascreen.__all__)
def test_every_public_name_can_be_had(name):
    assert getattr(qascreen, name).__name__.endswith(name)
