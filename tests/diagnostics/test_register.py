"""Every warning is declared once, in diagnostics/, and the docs list them all."""

import ast
import re
import runpy
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

import stochpe

PACKAGE = Path(stochpe.__file__).parent
SCRIPT = Path(__file__).parents[2] / "docs" / "list_warnings.py"


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


@pytest.fixture(scope="module")
def codes(script):
    return [kind.code for kinds in script.register().values() for kind in kinds]


def calls_of(name):
    """Count the calls of a class in each file of the package."""
    calls = Counter()
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text("utf-8")
        if name not in source:
            continue
        for node in ast.walk(ast.parse(source)):
            match node:
                case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called)):
                    if called == name:
                        calls[path.relative_to(PACKAGE).as_posix()] += 1
    return calls


def test_no_code_is_declared_twice(codes):
    assert "outlying-bins" in codes
    assert [code for code, count in Counter(codes).items() if count > 1] == []


def test_a_code_is_a_few_hyphenated_words(codes):
    assert [code for code in codes if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code)] == []


def test_every_declaration_is_in_the_register(codes):
    calls = calls_of("WarningKind")
    assert [path for path in calls if not path.startswith("diagnostics/")] == []
    assert calls.total() == len(codes), "Declare each as NAME = WarningKind(...), in no function"


def test_a_warning_is_made_only_from_its_declaration_or_from_a_saved_one():
    calls = calls_of("Caveat")
    del calls["diagnostics/register.py"]
    # These read the warnings that a store and a fit's summary hold.
    assert calls == {"diagnostics/inputs.py": 1, "io/omega_file.py": 1, "studies/forecasts.py": 1}


def test_the_docs_list_every_warning(script):
    is_current = script.PAGE.read_text("utf-8") == script.page_text()
    assert is_current, "docs/warnings.md is out of date. Run: python docs/list_warnings.py"
