"""A wheel and a git URL, each in a new environment. The second uses STOCHPE_OTHER_PYTHON."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.deployment
@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_from_outside_the_checkout(tmp_path, source):
    def run(*arguments):
        done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=500)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout

    python, target = os.environ.get("STOCHPE_OTHER_PYTHON") or sys.executable, f"git+file://{ROOT}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        python, [target] = sys.executable, (tmp_path / "dist").glob("*.whl")
    run(python, "-m", "venv", "venv")
    run("venv/bin/pip", "install", "--quiet", "--no-compile", target)
    found = json.loads(run("venv/bin/stochpe", "demo", "--json"))
    assert found["parameters"]["epsilon"]["median"] == pytest.approx(2e-7, rel=0.1)
    assert (tmp_path / "stochpe-demo" / "fit" / "report.html").exists()
