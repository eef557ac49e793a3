"""The manual's code runs, and its reference pages agree with the code."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import scipy_ipm
from problems import hs71
from scipy_ipm import compat
from scipy_ipm._interface.options import READERS, InterfaceOptions
from scipy_ipm._options import Options

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
INTERNAL_OPTIONS = {
    "confirms_infeasibility",
    "restores_first",
    "default_maxiter",
    "is_ftol_absolute",
}


def code_of(page):
    return re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))


def table_rows(name):
    """The cells of each row that starts with a name in backticks."""
    lines = (ROOT / "docs" / name).read_text(encoding="utf-8").splitlines()
    return [line.strip("| ").split(" | ") for line in lines if line.startswith("| `")]


def names_in(cell):
    return re.findall(r"`(\w+)`", cell)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda path: path.stem
)
def test_the_code_on_a_page_runs_and_prints_what_it_says(page, capsys):
    """A page's blocks share their names. A comment after `print` gives the line printed."""
    names = {"__name__": "page"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"(?m)^print\(.*\)  # (.*)$", block):
            assert promised in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)$", linked.read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_options_page_has_every_option_with_its_default():
    listed = {name: row[1] for row in table_rows("options.md") for name in names_in(row[0])}
    assert listed.keys() == READERS.keys()
    fields = dataclasses.fields(Options) + dataclasses.fields(InterfaceOptions)
    public = {field.name: field.default for field in fields if field.name not in INTERNAL_OPTIONS}
    defaults = dict.fromkeys(READERS) | public
    stated = {name: eval(cell.strip("`"), {"inf": float("inf")}) for name, cell in listed.items()}
    assert stated == defaults


def test_the_results_page_has_every_field_and_status():
    rows, result = table_rows("results.md"), scipy_ipm.minimize(**hs71())
    listed = {name for row in rows for name in names_in(row[0])}
    unconstrained = scipy_ipm.minimize(lambda x: x @ x, [1])
    assert listed == result.keys() | unconstrained.keys() | scipy_ipm.Status.__members__.keys()
    numbers = {names_in(row[0])[0]: int(row[1]) for row in rows if row[1].isdigit()}
    assert numbers == scipy_ipm.Status.__members__


PUBLIC = {name: getattr(scipy_ipm, name) for name in scipy_ipm.__all__} | {
    f"compat.{name}": getattr(compat, name) for name in compat.__all__
}
PUBLIC_METHODS = {
    f"{name}.{attribute}": method
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for attribute, method in vars(owner).items()
    if inspect.isfunction(method) and not attribute.startswith("_")
}


@pytest.mark.parametrize("name", PUBLIC | PUBLIC_METHODS)
def test_a_public_name_has_a_docstring_example_that_uses_it_and_runs(name):
    if name == "Solver.solution":
        pytest.importorskip("jax")
    docstring = inspect.getdoc((PUBLIC | PUBLIC_METHODS)[name])
    section = docstring.partition("\nExamples\n--------\n")[2]
    test = doctest.DocTestParser().get_doctest(section, {}, name, None, 0)
    assert any(name.rpartition(".")[2] in example.source for example in test.examples)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_api_page_lists_exactly_the_public_names():
    listed = [name for row in table_rows("api.md") for name in re.findall(r"`([\w.]+)`", row[0])]
    assert sorted(listed) == sorted(PUBLIC | PUBLIC_METHODS)
