"""The dashboard is driven in a browser by `deployment/test_hub.py`."""

import sys

import pytest

from stochpe import StochpeError


def test_without_ipywidgets_the_dashboard_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)  # which is how Python marks it as absent
    for name in ("stochpe.notebook.dashboard", "stochpe.notebook.tabs"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    from stochpe.notebook.dashboard import dashboard

    with pytest.raises(StochpeError, match="jupyter extra"):
        dashboard()
