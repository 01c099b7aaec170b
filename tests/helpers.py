"""Things that tests build, and answers worked out without stochpe's own kernels."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path

import lal
import lalframe
import numpy as np
import psutil
import xarray as xr
from scipy.special import sph_harm_y

import stochpe
from stochpe.physics.detectors import DETECTORS

GPS = 1240000000.0
LOG_UNIFORM = {"prior": "log-uniform", "minimum": 1e-13, "maximum": 1e-5}
UNIFORM = LOG_UNIFORM | {"prior": "uniform"}
GAUSSIAN = {"prior": "gaussian", "mu": 0, "sigma": 3.5}
HANN_FACTOR, HANN_CORRELATION = 18 / 35, 3 / 70
STOCHPE = [sys.executable, "-m", "stochpe"]
#: Counts the colours on Bokeh's canvases. A blank one has a single colour.
COLOURS = """canvases => new Set(canvases.flatMap(canvas => {
    const context = canvas.width && canvas.height && canvas.getContext("2d");
    if (!context) return [];
    const pixels = context.getImageData(0, 0, canvas.width, canvas.height).data.buffer;
    return [...new Set(new Uint32Array(pixels))];
})).size"""


def uniform(low, high):
    return {"prior": "uniform", "minimum": low, "maximum": high}


def component(sky="isotropic", alpha=0.0, epsilon=None, name=None, **polarisation):
    spectrum = {"kind": "power-law", "alpha": alpha}
    return stochpe.Component(sky=sky, spectrum=spectrum, epsilon=epsilon, name=name, **polarisation)


def power_law(sky="isotropic", alpha=0.0, epsilon=None, **settings):
    return stochpe.Model(component(sky, alpha, epsilon), **settings)


def point(ra, dec):
    return {"kind": "point", "ra_deg": np.degrees(ra), "dec_deg": np.degrees(dec)}


def amplitude(stores, model, **selection):
    found = stochpe.estimate(stores, model, **selection)["parameters"]["epsilon"]
    return found["estimate"], found["sigma"]


def summary(result):
    return result.meta_data["stochpe"]


def power_of_omega(frequency, hubble_constant=67.9):
    """P₀₀(f) for Ω = 1, with LAL's constants."""
    rate = hubble_constant * 1e3 / (1e6 * lal.PC_SI)
    return 3 * rate**2 / (2 * np.pi**2 * frequency**3 * np.sqrt(4 * np.pi))


def ell_and_m(lmax):
    return np.array([(ell, m) for ell in range(lmax + 1) for m in range(-ell, ell + 1)]).T


@cache
def bilby_interferometer(detector):
    from bilby.gw.detector import Interferometer

    return Interferometer(
        detector.name, None, 1, 2048, 4, detector.latitude_deg, detector.longitude_deg,
        detector.elevation_m, detector.xarm_azimuth_deg, detector.yarm_azimuth_deg,
        detector.xarm_tilt_rad, detector.yarm_tilt_rad,
    )  # fmt: skip


def from_bilby(detectors, ra, dec, gps):
    """Two detectors' antenna patterns, by mode, and their delay. The arguments are arrays."""
    from bilby_cython.geometry import (
        get_polarization_tensor_multiple_modes,
        greenwich_mean_sidereal_time,
    )

    one, two = map(bilby_interferometer, detectors)
    modes, tensors, delays = ["plus", "cross", "x", "y", "breathing"], [], []
    # Bilby's sidereal time differs from LAL's in the last digits.
    shift = cache(lambda t: greenwich_mean_sidereal_time(t) - lal.GreenwichMeanSiderealTime(t))
    for a, d, t in zip(*(x.tolist() for x in np.broadcast_arrays(ra, dec, gps)), strict=True):
        at = a + shift(t), d, t
        tensors.append(get_polarization_tensor_multiple_modes(*at, 0, modes))
        delays.append(one.time_delay_from_geocenter(*at) - two.time_delay_from_geocenter(*at))
    patterns = np.einsum("dij,nmij->mdn", [one.detector_tensor, two.detector_tensor], tensors)
    return dict(zip(modes, patterns, strict=True)), np.array(delays)


def antenna_product(patterns, kind):
    """LAL's longitudinal mode is minus the breathing."""

    def both(first, second=None):
        return patterns[first][0] * patterns[second or first][1]

    if kind == "circular":
        return 0.5j * (both("cross", "plus") - both("plus", "cross"))
    modes = {"tensor": ("plus", "cross"), "vector": ("x", "y"), "scalar": ("breathing",) * 2}
    return sum(map(both, modes[kind])) / 2


@lru_cache(maxsize=8)
def over_the_sky(baseline, gps, degree):
    cosine, weight = np.polynomial.legendre.leggauss(degree // 2 + 1)
    theta, ra = np.arccos(cosine), np.arange(degree + 1) * 2 * np.pi / (degree + 1)
    places = (a.ravel() for a in np.meshgrid(ra, np.pi / 2 - theta))
    area = np.repeat(weight, degree + 1) * 2 * np.pi / (degree + 1)
    return theta, ra, area, *from_bilby((baseline.first, baseline.second), *places, gps)


def brute_force_overlap(baseline, frequency, gps, lmax, kind="tensor"):
    """γ_ℓm(f, t) as a sum over the sky of Bilby's antenna patterns and delays."""
    one, two = map(bilby_interferometer, (baseline.first, baseline.second))
    phase = 2 * np.pi * max(frequency) * np.linalg.norm(one.vertex - two.vertex) / lal.C_SI
    degree = int(phase + 10 * phase ** (1 / 3)) + lmax + 12
    theta, ra, area, patterns, delay = over_the_sky(baseline, gps, degree)
    ell, m = ell_and_m(lmax)
    waves = area * antenna_product(patterns, kind) * np.exp(2j * np.pi * np.outer(frequency, delay))
    harmonics = sph_harm_y(ell, m, theta[:, None, None], 0) * np.exp(1j * np.outer(ra, m))
    return waves @ harmonics.reshape(-1, m.size)


def random_segments(seed, times, frequency, **attributes):
    """Noise with changing PSDs, in the segment layout."""
    random = np.random.default_rng(seed)
    shape, dims = (len(times), len(frequency)), ("time", "frequency")
    psd_1, psd_2 = 1e-46 * random.uniform(1, 2, (2, *shape))
    sigma = np.sqrt(psd_1 * psd_2 / (2 * 192 * (frequency[1] - frequency[0]) * HANN_FACTOR))
    csd = sigma * (random.normal(size=shape) + 1j * random.normal(size=shape))
    return xr.Dataset(
        {"csd": (dims, csd), "psd_1": (dims, psd_1), "psd_2": (dims, psd_2)},
        coords={
            "time": np.array(times, dtype=float),
            "frequency": np.array(frequency, dtype=float),
        },
        attrs={"baseline": "H1L1", "segment_duration": 192, "window": "hann", "bias": 1.0}
        | attributes,
    )


def overlapping_run(seed=0, count=40):
    """Half-overlapping segments with two gaps."""
    steps = np.arange(count) + 2 * (np.arange(count) > 9) + 200 * (np.arange(count) > 24)
    return random_segments(seed, GPS + 96 + 96 * steps, np.arange(20.0, 32.0))


def direct_weights(data):
    """w and wC by the overlap rule, one cell at a time."""
    csd, times = data["csd"].values, data["time"].values
    step = float(data["frequency"][1] - data["frequency"][0])
    with np.errstate(all="ignore"):
        v = (
            192
            * step
            * HANN_FACTOR
            / (data["psd_1"] * data["psd_2"]).values
            / data.attrs["bias"] ** 2
        )
    good = np.isfinite(csd) & np.isfinite(v) & (v > 1e-100)
    w, wc = np.zeros(v.shape), np.zeros(v.shape, complex)
    for t, f in zip(*np.nonzero(good), strict=True):
        w[t, f], wc[t, f] = v[t, f], v[t, f] * csd[t, f]
        for other in np.flatnonzero((abs(times - times[t]) == 96) & good[:, f]):
            u = HANN_CORRELATION * (v[t, f] + v[other, f]) / 2
            w[t, f] -= u
            wc[t, f] -= u * csd[other, f]
    return w, wc


def direct_moments(data, lmax):
    w, wc = direct_weights(data)
    angle = np.array([lal.GreenwichMeanSiderealTime(t) for t in data["time"].values.tolist()])
    angle %= 2 * np.pi
    return {
        "data_moment": wc.T @ np.exp(-1j * np.outer(angle, np.arange(-lmax, lmax + 1))),
        "weight_moment": w.T @ np.exp(1j * np.outer(angle, np.arange(2 * lmax + 1))),
    }


def assert_close(found, expected, tolerance):
    """Compare arrays relative to the largest element expected."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


def assert_moments(store, data, tolerance=1e-10, baseline="H1L1"):
    group = store[baseline]
    for name, expected in direct_moments(data, group.attrs["lmax"]).items():
        assert_close(group[name], expected, tolerance)


def assert_same_products(store, other, tolerance):
    assert list(store) == list(other)
    for baseline in store:
        for name in (
            "orf",
            "data_moment",
            "weight_moment",
            "data_power",
            "log_weight",
            "cell_count",
        ):
            assert_close(store[baseline][name], other[baseline][name], tolerance)


def contents(folder):
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def write_frames(path, frames, duration=192.0):
    """Write a frame file from pairs of a start time and channels."""
    file = lalframe.FrameUFrFileOpen(str(path), "w")
    for start, channels in frames:
        epoch = lal.LIGOTimeGPS(start)
        frame = lalframe.FrameNew(epoch, duration, "test", 0, 0, 0)
        for name, values in channels.items():
            values = np.atleast_1d(values)
            kind = {"complex128": "COMPLEX16", "float32": "REAL4"}.get(values.dtype.name, "REAL8")
            create = getattr(lal, f"Create{kind}TimeSeries")
            series = create(
                name, epoch, 0, duration / values.size, lal.DimensionlessUnit, values.size
            )
            series.data.data = values
            getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, series)
        lalframe.FrameUFrameHWrite(file, frame)
    del file


def sid_channels(segment, first="H1", second="L1"):
    pair, frequency = first + second, segment["frequency"].values
    scalars = {
        "GPStime": float(segment["time"]) - 96,
        "flow": frequency[0],
        "fhigh": frequency[-1],
        "deltaF": frequency[1] - frequency[0],
        "segmentDuration": 192.0,
        "bias": segment.attrs["bias"],
        "w1w2bar": 3 / 8,
        "w1w2squaredbar": 35 / 128,
        "w1w2ovlsquaredbar": 3 / 128,
    }
    return {f"{pair}:{name}": value for name, value in scalars.items()} | {
        f"{pair}:ReCSD": segment["csd"].values.real,
        f"{pair}:ImCSD": segment["csd"].values.imag,
        f"{first}:AdjacentPSD": segment["psd_1"].values,
        f"{second}:AdjacentPSD": segment["psd_2"].values,
    }


def write_sid(folder, data, edit=lambda channels, row: channels, pair=("H1", "L1")):
    """Write one SID frame file for each segment, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for row in range(data.sizes["time"]):
        start = float(data["time"][row]) - 96
        paths.append(folder / f"X-SID_{''.join(pair)}-{start:.0f}-192.gwf")
        write_frames(paths[-1], [(start, edit(sid_channels(data.isel(time=row), *pair), row))])
    return paths


def write_pygwb(folder, data, tag="job", rejected=None):
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(
        folder / f"psds_csds_{tag}.npz",
        avg_csd=data["csd"].values,
        avg_psd_1=data["psd_1"].values,
        avg_psd_2=data["psd_2"].values,
        avg_freqs=data["frequency"].values,
        avg_csd_times=data["time"].values - 96,
    )
    if rejected is not None:
        pickled = np.array([{"never": "opened"}], dtype=object)
        np.savez(folder / f"point_estimate_sigma_{tag}.npz", badGPStimes=rejected, gate=pickled)
    return folder / f"psds_csds_{tag}.npz"


def command(*arguments, **options):
    """Run the stochpe command as a user would."""
    arguments = [*STOCHPE, *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=240, **options)


def command_json(*arguments, **options):
    done = command(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_refused(done, *words):
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    assert done.stdout == ""
    for word in words:
        assert word in done.stderr


def wait_until(condition, seconds=90):
    """Return the condition's first true value. Asking takes at most a tenth of a core."""
    deadline = time.monotonic() + seconds
    while True:
        start = time.thread_time()
        found = condition()
        if found:
            return found
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(max(0.01, 9 * (time.thread_time() - start)))


def listening_addresses(pid):
    """Return the addresses on which a process and its descendants listen."""
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    sockets = []
    for process in family:
        with suppress(psutil.NoSuchProcess):
            sockets += process.net_connections()
    return {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"}


@contextmanager
def running(arguments, log, **options):
    """Run a server in a process group of its own. Afterwards ask it to stop, then make sure."""
    with open(log, "a") as output:
        process = subprocess.Popen(
            list(map(str, arguments)),
            stdout=output,
            stderr=output,
            start_new_session=True,
            **options,
        )
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(40)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(Path(log).read_text()[-5000:])


@contextmanager
def served(folder, text, prefix=(), **options):
    """Run `stochpe cluster` on a cluster file with this text, until it takes connections."""
    (folder / "cluster.toml").write_text(text)
    (folder / "cluster.json").unlink(missing_ok=True)
    arguments = [*prefix, *STOCHPE, "cluster", folder / "cluster.toml"]
    with running(arguments, folder / "cluster.log", **options) as process:
        wait_until(lambda: (folder / "cluster.json").exists() or process.poll() is not None)
        yield process


def warnings_of(store, model=None, **selection):
    """Return an estimate's warnings, but for the one that any loud signal gives."""
    found = stochpe.estimate(store, model or power_law(), **selection)["warnings"]
    return [text for text in found if "not weak" not in text]


def write_spectrum(path, z, step=0.25, title="", error=1.0):
    """Write an isotropic spectrum whose C/σ is z, and return its f, C and σ."""
    frequency = 20 + step * np.arange(len(z))
    sigma = 1e-6 * (frequency / 20) ** 2
    np.savetxt(path, np.c_[frequency, z * sigma, error * sigma], header=title)
    return frequency, z * sigma, sigma


def brute_force_point(pair, frequency, times, ra, dec, kind="tensor"):
    """A point source's ⟨C⟩ per unit of Ω, as (time, frequency), from Bilby's geometry."""
    patterns, delay = from_bilby((DETECTORS[pair[:2]], DETECTORS[pair[2:]]), ra, dec, times)
    rows = antenna_product(patterns, kind)[:, None] * np.exp(
        2j * np.pi * np.outer(delay, frequency)
    )
    return np.sqrt(4 * np.pi) * power_of_omega(frequency) * rows


def uneven_run(frequency, baseline="H1V1", seed=0, count=300):
    """Lone segments that crowd into parts of the day, with PSDs that change tenfold."""
    random = np.random.default_rng(seed)
    slots = np.arange(4000)
    chance = (1.05 + np.sin(slots * 2 * np.pi * 200 / 86164)) ** 3
    times = GPS + 200 * np.sort(random.choice(slots, count, False, chance / chance.sum()))
    data = random_segments(seed, times, frequency, baseline=baseline)
    gain = xr.DataArray(10 ** random.uniform(0, 1, count), dims="time")
    return data.assign(csd=data["csd"] * gain**0.5, psd_1=data["psd_1"] * gain)


def own_weights(data):
    step = float(data["frequency"][1] - data["frequency"][0])
    return 192 * step * HANN_FACTOR / (data["psd_1"] * data["psd_2"]).values
