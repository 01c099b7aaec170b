import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
#: Run after each notebook, on what it computed.
CHECKS = {
    "angular-power": "e = result.posterior.epsilon\n"
    "assert abs(e.mean() - 3e-9) < 4 * e.std() < 2e-9\n"
    "assert (limits['from the fit'] < limits['c_ell_upper_limit_95']).all()",
    "dashboard": "assert stochpe.dashboard().children[1].titles == ('Jobs', 'Stores', 'Fit')",
    "first-analysis": "a = result.posterior.alpha; assert abs(a.mean() - 2) < 4 * a.std() < 1\n"
    "assert '30 days' in store._repr_html_() and 'epsilon at 25 Hz' in result._repr_html_()",
    "own-model": "p = result.posterior.peak; assert abs(p.mean() - 60) < 5 * p.std() < 30",
    "model-selection": "assert (ranking['best'], scan['best_lmax']) == ('galactic-plane', 5)",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_committed_without_outputs(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert {(len(cell["outputs"]), cell["execution_count"]) for cell in cells} == {(0, None)}


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_find_what_they_inject(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    assert notebook.cells[-1].execution_count > 1
