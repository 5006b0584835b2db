"""The README, the manual, the docstrings and the vignettes run, and say what is so."""

import doctest
import inspect
import operator
import pkgutil
import re
import runpy
import shutil
import subprocess
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import qascreen as qa
from qascreen.fitters import options
from qascreen.screening import methods

from .oracle import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("vignettes/*.ipynb"))
API = (ROOT / "docs/api.md").read_text()
file_name = operator.attrgetter("name")


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def run_page(page):
    scope = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), scope)
    return scope


def api_rows(heading):
    section = API.split(f"## {heading}\n")[1].split("\n## ")[0]
    return [row.split(" | ") for row in re.findall(r"^\| (`.*) \|$", section, re.M)]


def assert_signature(written, function):
    """Compare with the real signature, as far as any '...'."""
    real = inspect.signature(function).parameters.values()
    real = [each.replace(annotation=each.empty) for each in real if each.name != "self"]
    real = str(inspect.Signature(real)).replace("'", '"')
    stated = written[written.index("(") :]
    assert real.startswith(stated.removesuffix("...)"))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=file_name)
def test_a_pages_code_runs_and_screens(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"qa", "CorrelationFitter"} & set(run_page(page))


def test_the_readmes_example_prints_the_discoveries_that_it_promises(capsys):
    run_page(ROOT / "README.md")
    (promised,) = re.findall(r"# ([\d,]+) discoveries", (ROOT / "README.md").read_text())
    assert re.search(rf"Discoveries\W+{promised} ", capsys.readouterr().out)


def test_the_method_that_the_architecture_page_adds_works(monkeypatch, small):
    method = run_page(ROOT / "docs/architecture.md")["CORRELATION"]
    monkeypatch.setattr(methods, "METHODS", [*methods.METHODS, method])
    fit = qa.screen("y ~ .", small, method="correlation")
    np.testing.assert_allclose(fit.utility, small.corr()["y"].drop("y") ** 2)
    assert fit.significance(50).index[0] == "a"
    assert str(fit.summary()).startswith("Correlation screening")
    with pytest.raises(qa.ScreenError, match="would ignore knots"):
        qa.screen("y ~ .", small, method="correlation", knots=3)


def r_has_quantreg():
    command = ["Rscript", "-e", "library(quantreg)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


@pytest.mark.slow
def test_the_r_loop_equals_the_call_beside_it(tmp_path):
    if not r_has_quantreg():
        pytest.skip("needs R and its quantreg package")
    page = ROOT / "docs/from-r.md"
    scope = run_page(page)
    scope["df"].to_csv(tmp_path / "df.csv", index=False)
    script = f"df <- read.csv('df.csv')\n{blocks(page, 'r')[0]}write(utility, 'utility.txt', 1)"
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    np.testing.assert_allclose(scope["utility"], np.loadtxt(tmp_path / "utility.txt"), rtol=1e-6)


@pytest.mark.slow
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(qa.__path__, "qascreen.")]
    names = [name for name in names if not name.startswith("qascreen.data.")]
    results = [doctest.testmod(import_module(name)) for name in ["qascreen", *names]]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_the_api_page_has_the_real_functions_and_options():
    for call, _ in api_rows("Functions"):
        call = call.strip("`")
        if not call.startswith("Surv"):  # it takes R's other forms too, to refuse them clearly
            assert_signature(call, operator.attrgetter(call.split("(")[0])(qa))
    stated = {
        name.strip("`"): default.strip("`") for name, default, _ in api_rows("Options of a screen")
    }
    real = inspect.signature(qa.screen).parameters
    assert stated == {name: repr(real[name].default).replace("'", '"') for name in list(real)[2:]}
    assert set(stated) >= {field.name for field in fields(options.Options)}


@pytest.mark.parametrize(
    "name",
    ["ScreenResult", "Replication", "Atlas", "Pooled", "Signature", "RefinedModel", "CrqResult"],
)
def test_the_api_page_has_every_member(name):
    kind = getattr(qa, name)
    written = [member for row in api_rows(name) for member in re.findall("`(.*?)`", row[0])]
    public = {each for each in [*dir(kind), *(f.name for f in fields(kind))] if each[0] != "_"}
    assert {member.split("(")[0] for member in written} == public
    for member in written:
        if "(" in member:
            assert_signature(member, getattr(kind, member.split("(")[0]))


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=file_name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_ci_runs_the_readmes_two_commands_in_order():
    install, test = blocks(ROOT / "README.md", "sh")
    script = (ROOT / ".ci/run").read_text()
    assert script.index(install) < script.index(test)


def test_quickstart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "vignettes/quickstart.py"))
    assert ", ".join(reference("dlbcl_top100")["feature"][:31]) in capsys.readouterr().out
    assert (tmp_path / "quickstart.png").exists()


def shown(notebook):
    """List the numbers in the values that the cells show."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    values = [each.data["text/plain"] for each in outputs if each.output_type == "execute_result"]
    text = " ".join(values).replace("True", "1").replace("False", "0")
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
@pytest.mark.slow
def test_a_vignette_gives_the_outputs_that_its_prose_explains(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = shown(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert stored
    assert shown(notebook) == pytest.approx(stored, rel=0.05, abs=0.002)
