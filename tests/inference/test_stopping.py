"""A fit that is stopped, at whatever moment, resumes to the answer of one that was not."""

import json
import multiprocessing
import os
import pickle
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from dynesty.sampler import Sampler
from dynesty.utils import RunRecord

import stochpe
from stochpe import StochpeError
from stochpe.inference.nested import CubeLikelihood

import stops
from helpers import power_law, summary, uniform

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)


@pytest.fixture(autouse=True)
def _ctrl_c_as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def store(o3_like, injected):
    return injected(o3_like, power_law("isotropic", 2, 1e-8)).path


@pytest.fixture(scope="module")
def o3_like(reduce):
    settings = {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}
    return reduce(settings | {"frequency_resolution": 2, "band": [20, 200]}, lmax=0)


@pytest.fixture(scope="module")
def unbroken(store):
    found, error = stops.sample(store, 1)
    exact = summary(stochpe.fit(store, stops.MODEL, engine="quadrature"))["log_bayes_factor"]
    assert abs(found - exact) < 4 * error
    return found, error


def signal_within(patch, moment, number):
    """Have the signal arrive while dynesty's state, or the checkpoint, is half changed."""
    calls = []

    def count(nth):
        calls.append(None)
        if len(calls) == nth:
            signal.raise_signal(number)

    def append(self, values):
        for key, value in values.items():
            self.D[key].append(value)
            count(5003)

    def add_live_points(self, add=Sampler.add_live_points):
        for results in add(self):
            count(50)
            yield results

    def dumps(state, dumps=pickle.dumps):
        count(2)
        return dumps(state)

    where = {"append": RunRecord, "add_live_points": Sampler, "dumps": pickle}
    patch.setattr(where[moment], moment, locals()[moment])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "number", "ending"),
    [
        ("append", signal.SIGTERM, SystemExit),
        ("add_live_points", signal.SIGTERM, SystemExit),
        ("dumps", signal.SIGINT, KeyboardInterrupt),
    ],
)
def test_a_signal_at_the_worst_moments(store, unbroken, tmp_path, caplog, moment, number, ending):
    handlers = [signal.getsignal(one) for one in SIGNALS]
    with pytest.MonkeyPatch.context() as patch:
        signal_within(patch, moment, number)
        with pytest.raises(ending) as stop:
            stops.sample(store, 1, tmp_path)
    assert getattr(stop.value, "code", 143) == 143
    assert [signal.getsignal(one) for one in SIGNALS] == handlers
    assert stops.sample(store, 1, tmp_path) == unbroken
    assert "Resuming from the checkpoint" in caplog.text


@pytest.mark.slow
def test_fits_that_are_stopped_at_random(store, tmp_path):
    unbroken, resumed, _ = stops.stopped_fits(store, tmp_path, 3, seed=0)
    assert (resumed == unbroken).all()


@pytest.fixture(scope="module")
def stopped(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    with pytest.MonkeyPatch.context() as patch:
        signal_within(patch, "append", signal.SIGTERM)
        with pytest.raises(SystemExit):
            stops.sample(store, 1, folder, every=300)
    return folder


def from_another_dynesty(path):
    header, _, content = path.read_bytes().partition(b"\n")
    header = json.loads(header)
    header["versions"]["dynesty"] = "3.0.0"
    path.write_bytes(json.dumps(header).encode() + b"\n" + content)


def given_away(path):
    if os.geteuid():
        pytest.skip("giving a file away needs root")
    os.chown(path, 65534, -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "is damaged"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_bytes(pickle.dumps((None, {}, {}))), "from an earlier stochpe"),
        (from_another_dynesty, "was written with dynesty 3.0.0"),
        (given_away, "belongs to another user"),
        (lambda path: path.chmod(0o666), "could have been changed"),
    ],
)
def test_a_doubtful_checkpoint_is_set_aside_unread(
    store, unbroken, stopped, tmp_path, caplog, monkeypatch, change, cause
):
    [path] = Path(shutil.copytree(stopped, tmp_path / "copy")).glob("*/dynesty_resume.pickle")
    assert path.stat().st_mode & 0o777 == 0o600
    change(path)
    content = path.read_bytes()
    monkeypatch.setattr(pickle, "loads", pytest.fail)
    assert stops.sample(store, 1, tmp_path / "copy", every=300) == unbroken
    assert cause in caplog.text
    assert path.with_suffix(".unused").read_bytes() == content


def test_an_error_leaves_no_process_and_no_handler_behind(store, tmp_path, monkeypatch):
    def refuse(*_):
        during.update(multiprocessing.active_children())
        raise StochpeError("refused")

    before, during = set(multiprocessing.active_children()), set()
    handlers = [signal.getsignal(one) for one in SIGNALS]
    monkeypatch.setattr(CubeLikelihood, "check_tails", refuse)
    with pytest.raises(StochpeError, match="refused"):
        stops.sample(store, 1, tmp_path, processes=2)
    assert [process.is_alive() for process in during - before] == [False, False]
    assert [signal.getsignal(one) for one in SIGNALS] == handlers


@pytest.mark.slow
def test_a_fit_that_is_stopped_while_it_reports_does_not_sample_again(store, tmp_path, monkeypatch):
    def fit():
        return stochpe.fit(store, stops.MODEL, tmp_path, sampler_options={"nlive": 100})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit()
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint"]
    monkeypatch.setattr(Sampler, "_new_point", pytest.fail)
    assert summary(fit())["log_bayes_factor"] > 100
    assert not (tmp_path / "checkpoint").exists()


def interrupt(*arguments, **options):
    raise KeyboardInterrupt


@pytest.mark.parametrize("change", ["nothing", "closure", "lambda", "file"])
def test_a_checkpoint_is_not_resumed_by_another_function(store, tmp_path, caplog, change):
    def fit(spectrum):
        own = {"kind": spectrum, "tilt": uniform(-1, 1)}
        model = stochpe.Model(stochpe.Component(sky="isotropic", spectrum=own, epsilon=1e-8))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("stochpe.commands.fit._write", interrupt)  # which leaves the checkpoint
            with pytest.raises(KeyboardInterrupt):
                stochpe.fit(store, model, tmp_path, seed=1, sampler_options={"nlive": 30})

    def spectrum(slope):
        return lambda f, tilt: f ** (slope + tilt + np.loadtxt(tmp_path / "offset"))

    (tmp_path / "offset").write_text("0")
    fit(spectrum(2))
    (tmp_path / "offset").write_text("0.1" if change == "file" else "0")
    others = {"closure": spectrum(2.1), "lambda": lambda f, tilt: f ** (2 - tilt)}
    fit(others.get(change, spectrum(2)))
    assert ("Resuming" in caplog.text) == (change == "nothing")
