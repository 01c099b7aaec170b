"""Imports run one way through the package."""

import ast
from pathlib import Path

import pytest

import stochpe

PACKAGE = Path(stochpe.__file__).parent
#: Each folder imports only from those before it, and never these libraries.
LAYERS = {
    "files": {"bilby", "distributed"},
    "examples": set(),
    "physics": {"bilby", "dask", "distributed", "xarray", "zarr"},
    "models": {"dask", "distributed", "xarray", "zarr"},
    "quality": {"bilby", "distributed"},
    "store": {"bilby", "distributed"},
    "segments": {"bilby", "distributed"},
    "reduction": {"bilby"},
    "likelihood": {"distributed", "dynesty", "matplotlib", "stochpe.segments"},
    "engines": {"distributed", "matplotlib", "stochpe.store"},
    "searches": {"distributed", "matplotlib", "stochpe.engines"},
    "report": {"bilby", "distributed"},
    "workflows": {"distributed"},
    "studies": set(),
    "service": set(),
    "notebook": set(),
    "cli": {"numpy"},
}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    imported = set()
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
    later = list(LAYERS)[list(LAYERS).index(layer) + 1 :]
    forbidden = LAYERS[layer] | {f"stochpe.{name}" for name in later}
    assert imported
    assert not {
        name for name in imported for other in forbidden if f"{name}.".startswith(f"{other}.")
    }


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
