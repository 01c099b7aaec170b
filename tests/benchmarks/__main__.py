"""From `tests/`:  python -m benchmarks --peers PYTHON --spectra DIR --scratch DIR [NAME ...]"""

import argparse
import logging
import os
from pathlib import Path

from benchmarks import (
    campaigns,
    checking,
    directional,
    fields,
    fitting,
    forecasts,
    planning,
    radiometer,
    reducing,
    stopping,
)
from benchmarks.bench import Bench

BENCHMARKS = {
    "folded": reducing.folded,
    "frames": reducing.frames,
    "year": reducing.year,
    "high-lmax": reducing.high_lmax,
    "accuracy": reducing.accuracy,
    "likelihood": fitting.likelihood,
    "spectra": fitting.spectrum_calls,
    "fit": fitting.whole_fit,
    "seeds": fitting.seeds,
    "pp": fitting.percentiles,
    "client": fitting.client,
    "studies": campaigns.studies,
    "loud-fits": campaigns.loud_fits,
    "sampled": directional.sampled,
    "located": directional.located,
    "full-resolution": directional.full_resolution,
    "coverage": directional.coverage,
    "field": fields.calls,
    "field-pp": fields.calibration,
    "c-ell-limits": fields.limits,
    "clean-limits": fields.clean_limits,
    "shot-noise": fields.shot_noise,
    "self-noise": forecasts.self_noise,
    "gains": forecasts.gains,
    "radiometer": radiometer.beside_pystoch,
    "more-bins": radiometer.scaling,
    "radiometer-network": radiometer.network,
    "p-values": radiometer.uniformity,
    "h0-limits": radiometer.limits,
    "h0-windows": radiometer.windows,
    "checks": checking.cost,
    "alarms": checking.alarms,
    "stopped-fits": stopping.fits,
    "kills": stopping.kills,
    "start": stopping.start,
    "help": fitting.help_text,
    "plan": planning.all_of_o3,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--peers", type=Path, required=True, help="the Python that has the peers")
    parser.add_argument("--spectra", type=Path, required=True, help="the folder of C_O3_*.dat")
    parser.add_argument("--scratch", type=Path, required=True, help="a folder with 20 GB free")
    arguments = parser.parse_args()

    logging.getLogger("stochpe").setLevel(logging.ERROR)
    os.environ["OMP_NUM_THREADS"] = "1"  # for every process started here, ours and the peers'
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    paths = (arguments.peers, arguments.spectra, arguments.scratch)
    bench = Bench(*(path.absolute() for path in paths))
    for name in arguments.names or BENCHMARKS:
        print(f"\n{name}", flush=True)
        BENCHMARKS[name](bench)


if __name__ == "__main__":
    main()
