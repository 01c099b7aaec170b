"""A git URL and a wheel, each in a new environment.

The first shows that the declared dependencies are enough, on STOCHPE_OTHER_PYTHON if that is set.
The second shows that a release holds every file, and borrows this environment's dependencies.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(600)]
ROOT = Path(__file__).parents[2]
#: If it is there, it fetches other packages, which takes pip far longer. pip installs stochpe.
UV = shutil.which("uv")


def run(folder, *arguments):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(
        arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def assert_the_install_runs_the_demo(folder):
    imported = run(folder, "venv/bin/python", "-c", "import stochpe; print(stochpe.__file__)")
    assert Path(imported.strip()).is_relative_to(folder / "venv")
    fit = json.loads(run(folder, "venv/bin/stochpe", "demo", "--json"))
    assert fit["parameters"]["epsilon"]["median"] == pytest.approx(2e-7, rel=0.1)
    assert set(fit["injected"]) == {"epsilon", "alpha"}
    for name, injected in fit["injected"].items():
        found = fit["parameters"][name]
        assert abs(found["median"] - injected) < 4 * found["std"] < injected / 10
    assert (folder / "stochpe-demo" / "fit" / "report.html").exists()


def test_an_install_from_git_runs_the_demo_from_outside_the_checkout(tmp_path):
    run(tmp_path, os.environ.get("STOCHPE_OTHER_PYTHON") or sys.executable, "-m", "venv", "venv")
    if UV:
        run(tmp_path, UV, "pip", "install", "--python", "venv", "-r", ROOT / "pyproject.toml")
    run(tmp_path, "venv/bin/pip", "install", "--quiet", "--no-compile", f"git+file://{ROOT}")
    assert_the_install_runs_the_demo(tmp_path)


def test_a_wheel_runs_the_demo_from_outside_the_checkout(tmp_path):
    installer = "uv" if UV else "pip"
    run(tmp_path, sys.executable, "-m", "build", "--installer", installer, "--outdir", "dist", ROOT)
    [wheel] = (tmp_path / "dist").glob("*.whl")
    run(tmp_path, sys.executable, "-m", "venv", "--without-pip", "venv")
    pip = [sys.executable, "-m", "pip", "--python", "venv/bin/python"]
    run(tmp_path, *pip, "install", "--quiet", "--no-compile", "--no-deps", wheel)
    # Python reads no .pth file in a folder that is added this way, so the checkout stays hidden.
    [packages] = tmp_path.glob("venv/lib/python*/site-packages")
    borrowed = {sysconfig.get_path("purelib"), sysconfig.get_path("platlib")}
    (packages / "dependencies.pth").write_text("\n".join(borrowed))
    assert_the_install_runs_the_demo(tmp_path)
