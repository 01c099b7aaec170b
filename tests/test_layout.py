"""Imports run one way through the package."""

import ast
from pathlib import Path

import pytest

import stochpe

PACKAGE = Path(stochpe.__file__).parent
#: Each layer imports only from those before it, and never these libraries. A warning is tested
#: where its numbers are known, so some modules of diagnostics/ stand apart from the rest of it.
LAYERS = {
    "physics": {"bilby", "dask", "distributed", "xarray", "zarr"},
    "diagnostics.register": {"numpy"},
    "diagnostics.inputs": {"bilby", "dask", "distributed", "xarray", "zarr"},
    "diagnostics.files": {"bilby", "dask", "distributed", "xarray", "zarr"},
    "io": {"bilby", "distributed"},
    "examples": set(),
    "models": {"dask", "distributed", "xarray", "zarr"},
    "diagnostics.models": {"dask", "distributed", "xarray", "zarr"},
    "response": {"dask", "distributed", "xarray", "zarr"},
    "store": {"bilby", "distributed"},
    "segments": {"bilby", "distributed"},
    "reduction": {"bilby"},
    "likelihood": {"distributed", "dynesty", "matplotlib", "stochpe.segments"},
    "searches": {"distributed", "matplotlib"},
    "diagnostics": {"distributed", "matplotlib"},
    "inference": {"distributed", "matplotlib", "stochpe.store"},
    "diagnostics.posteriors": {"distributed", "matplotlib"},
    "report": {"bilby", "distributed"},
    "commands": set(),
    "studies": set(),
    "service": set(),
    "notebook": set(),
    "cli": {"numpy"},
}


def within(name, parent):
    return f"{name}.".startswith(f"{parent}.")


def layer_of(name):
    """Return the layer of a module, or of a name in one, or None for what is in no layer."""
    return max((one for one in LAYERS if within(name, f"stochpe.{one}")), key=len, default=None)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    imported = set()
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        if layer_of(module) == layer:
            imported.update(imports_of(path))
    later = list(LAYERS)[list(LAYERS).index(layer) + 1 :]
    assert imported
    assert not {name for name in imported if layer_of(name) in later}
    assert not {name for name in imported for other in LAYERS[layer] if within(name, other)}


def test_every_folder_has_its_place():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {layer.partition(".")[0] for layer in LAYERS}
