"""The examples and notebooks run. Each asserts its own answer."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
NEEDS = {"jax_derivatives": "jax", "learning_a_parameter": "jax", "dask_differences": "distributed"}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    if script.stem in NEEDS and not find_spec(NEEDS[script.stem]):
        pytest.skip(f"needs {NEEDS[script.stem]}")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr.decode()
    assert run.stdout


def count_plots(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")  # Jupyter's.
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook_runs_and_is_committed_with_its_plots(path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    committed = count_plots(notebook)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    assert committed == count_plots(notebook) >= 2
