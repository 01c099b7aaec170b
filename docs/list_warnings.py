"""Write docs/warnings.md from the declarations in stochpe/diagnostics/. From the repository's root:

python docs/list_warnings.py
"""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path
from types import ModuleType

import stochpe.diagnostics
from stochpe.diagnostics.register import WarningKind

PAGE = Path(__file__).with_name("warnings.md")
#: The modules in the order of an analysis. Any other comes after these.
ORDER = [
    "inputs",
    "files",
    "models",
    "residuals",
    "fits",
    "losses",
    "strength",
    "posteriors",
    "selection",
    "maps",
    "radiometer",
]

INTRODUCTION = """\
# Warnings

<!-- Made by docs/list_warnings.py from the declarations in stochpe/diagnostics/. Edit those. -->

A warning is a reason not to take a result at face value, and sound data has none. It says how
large the effect is and what to do. It is printed, and saved in every summary, report, Bilby result
and [FITS header](maps.md). A store keeps the warnings about its inputs, and so do `fold`, `merge`,
`inject` and `export`.

Any JSON that has the words under `warnings` has their codes under `warning_codes`, in the same
order. A code never changes, but its words may, so a script should test the code. One code can occur
more than once, as for two baselines.

Routine assumptions and injections are no warnings: they are under `data` in the summary, and
`stochpe info` lists them. [Checks](checks.md) describes the tests of the data.
"""


def declared_in(module: ModuleType) -> list[WarningKind]:
    """Return the warnings that a module declares, and not those that it only imports."""
    values = []
    for statement in ast.parse(inspect.getsource(module)).body:
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
                values.append(getattr(module, name))
    return [value for value in values if isinstance(value, WarningKind)]


def register() -> dict[ModuleType, list[WarningKind]]:
    """Return every warning, under the module that declares it."""
    names = [module.name for module in pkgutil.iter_modules(stochpe.diagnostics.__path__)]
    names.sort(key=lambda name: ORDER.index(name) if name in ORDER else len(ORDER))
    modules = [importlib.import_module(f"stochpe.diagnostics.{name}") for name in names]
    return {module: declared_in(module) for module in modules}


def page_text() -> str:
    lines = INTRODUCTION.splitlines()
    for module, kinds in register().items():
        if not kinds:
            continue
        heading = str(module.__doc__).splitlines()[0].removesuffix(".")
        lines += ["", f"## {heading}", "", "| Code | What it means, and what to do |", "|---|---|"]
        for kind in kinds:
            meaning = kind.meaning.replace("|", r"\|")
            lines.append(f"| `{kind.code}` | {meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page_text(), "utf-8")
