"""Gaussian noise of O3's size, in the layouts of the field's tools. It is made once."""

import h5py
import numpy as np

from helpers import HANN_FACTOR, write_frames

ROWS, BINS, START = 898, 54593, 1238239090
SCALARS = {
    "flow": 20.0,
    "fhigh": 1726.0,
    "deltaF": 1 / 32,
    "winFactor": HANN_FACTOR,
    "bias": 1.04666,
}


def row(number):
    """Return a CSD and a PSD, with an eighth of the bins empty as in O3."""
    random = np.random.default_rng(number)
    psd = 1e-47 * random.uniform(1, 2, BINS)
    csd = psd * random.normal(0, 0.4, 2 * BINS).view(complex)
    empty = np.arange(BINS) % 256 < 32
    return np.where(empty, 0, csd), np.where(empty, 1e154, psd)


def write_frameset(ini, folder, frames):
    keys = SCALARS | {
        "path": folder,
        "total_frames": frames,
        "process": True,
        "ifo1": "H1",
        "ifo2": "L1",
    }
    keys |= {"w1w2bar": 0.375, "segDuration": 96, "GPSStart": START, "GPSEnd": START + 96 * frames}
    ini.write_text("[set]\n" + "".join(f"{key}: {value}\n" for key, value in keys.items()))


def hdf5(scratch):
    folder = scratch / "hdf5"
    if not (folder / "framesets.ini").exists():
        folder.mkdir(exist_ok=True)
        with h5py.File(folder / "H1L1_compressed.hdf5", "w") as file:
            csd = file.create_dataset("csd", (ROWS, BINS), complex)
            inverse = file.create_dataset("sigma_sq_inv", (ROWS, BINS), float)
            file["gps_times_mid"] = START + 48.0 + 96 * np.arange(ROWS)[:, None]
            for number in range(ROWS):
                csd[number], psd = row(number)
                inverse[number] = psd**-2
        write_frameset(folder / "framesets.ini", folder, ROWS)
    return folder / "H1L1_compressed.hdf5"


def channels(number, start, pair="H1L1", **scalars):
    csd, psd = row(number)
    named = (
        SCALARS
        | scalars
        | {"GPStime": start, "segmentDuration": 192, "ReCSD": csd.real, "ImCSD": csd.imag}
    )
    psds = {
        f"{one}:{kind}PSD": psd for one in (pair[:2], pair[2:]) for kind in ("Adjacent", "Local")
    }
    return {f"{pair}:{name}": np.asarray(value) * 1.0 for name, value in named.items()} | psds


def write_folded_frame(path, number):
    start = START + 96 * number
    write_frames(path, [(start, channels(number, start, foldedSegmentDuration=96))], 96.0)


def frames(scratch):
    (folder := scratch / "frames").mkdir(exist_ok=True)
    paths = [folder / f"HL-FSID_H1L1_31mHz-{START + 96 * n}-96.gwf" for n in range(ROWS)]
    for number, path in enumerate(paths):
        if not path.exists():
            write_folded_frame(path, number)
    return paths
