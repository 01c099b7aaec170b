"""A real Slurm with one node, in a network namespace that has only loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

import stochpe
from stochpe.examples import example_text

from helpers import STOCHPE, contents, running, served, wait_until

pytestmark = pytest.mark.deployment
DEPLOY = Path(__file__).parents[2] / "deploy"
CONFIGURATION = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, prefix, environment):
        self.prefix, self.environment = prefix, environment

    def __call__(self, *arguments, check=True, **options):
        arguments = [*self.prefix, *map(str, arguments)]
        done = subprocess.run(
            arguments, env=self.environment, capture_output=True, text=True, timeout=240, **options
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def jobs(self, name="stochpe-worker", states="RUNNING"):
        return self(
            "squeue", "--noheader", "--format=%i", f"--name={name}", f"--states={states}"
        ).split()

    def serve(self, folder, *edits):
        return served(folder, cluster_file(*edits), self.prefix, env=self.environment)


def cluster_file(*edits):
    text = (DEPLOY / "slurm.toml").read_text()
    sizes = [
        ("maximum_workers = 32", "maximum_workers = 2"),
        ('"4 GB"', '"1500 MB"'),
        ('# interface = "ib0"', 'interface = "lo"'),
    ]
    for old, new in [*sizes, *edits]:
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture(scope="module")
def slurm():
    if os.geteuid() or not shutil.which("slurmctld"):
        pytest.skip("these tests need root, and Slurm and MUNGE installed")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}

        holder = stack.enter_context(
            running(["unshare", "--net", "sleep", "1500"], folder / "net.log")
        )
        namespace = Path(f"/proc/{holder.pid}/ns/net")
        wait_until(lambda: namespace.readlink() != Path("/proc/self/ns/net").readlink())
        slurm = Slurm(["nsenter", f"--net={namespace}"], environment)
        slurm("ip", "link", "set", "lo", "up")
        slurm("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
        slurm("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemons = [
            ["munged", "--foreground", f"--socket={folder}/munge.socket", *files],
            ["slurmctld", "-D", "-c"],
            ["slurmd", "-D"],
        ]
        for daemon in daemons:
            stack.enter_context(
                running([*slurm.prefix, *daemon], folder / f"{daemon[0]}.log", env=environment)
            )
            wait_until((folder / "munge.socket").exists)
        wait_until(lambda: slurm("sinfo", "--noheader", "--format=%t", check=False) == "idle")
        yield slurm
        slurm("scancel", "--user=root")
        wait_until(lambda: not slurm("squeue", "--noheader"))


def test_an_ingestion_survives_a_cancelled_worker_and_is_fitted(slurm, reference, reduce, tmp_path):
    frames = reference / "point-source" / "folded"
    (tmp_path / "job.toml").write_text(f'inputs = "{frames}"\nout = "store.zarr"\nlmax = 16\n')
    flag = ["--scheduler", tmp_path / "cluster.json"]
    with slurm.serve(tmp_path, ("minimum_workers = 0", "minimum_workers = 2")):
        assert json.loads((tmp_path / "cluster.json").read_text())["address"].startswith("tls://")
        wait_until(lambda: (tmp_path / "cluster.log").read_text().count("has connected") == 2)
        sockets = [row.split() for row in slurm("ss", "-Hltnp").splitlines() if "python" in row]
        assert {row[3].rpartition(":")[0] for row in sockets} == {"127.0.0.1"}
        workers = slurm.jobs()

        # The job takes about a second, so the workers are frozen as soon as its first part is done.
        pids = [
            int(line.split()[0])
            for job in workers
            for line in slurm("scontrol", "listpids", job).splitlines()[1:]
        ]
        submit = [*slurm.prefix, *STOCHPE, "submit", tmp_path / "job.toml", *flag]
        with running(submit, tmp_path / "submit.log") as submitter:
            wait_until(lambda: any(tmp_path.glob("store.zarr.partial/*/parts/H1L1*")))
            frozen = [p for p in map(psutil.Process, pids) if "spawn_main" in " ".join(p.cmdline())]
            for process in frozen:
                process.suspend()
            assert submitter.wait(60) == 0
        assert not (tmp_path / "store.zarr").exists()
        slurm("scancel", "--signal=KILL", workers[0])
        wait_until(lambda: workers[0] not in slurm.jobs(states="RUNNING,COMPLETING"))
        for process in frozen:
            with suppress(psutil.NoSuchProcess):
                process.resume()

        [job] = json.loads(slurm(*STOCHPE, "status", "--wait", "--timeout", 200, "--json", *flag))[
            "jobs"
        ]
        assert job["state"] == "finished"
        assert contents(tmp_path / "store.zarr") == contents(reduce(frames, 16).path)
        wait_until(lambda: (tmp_path / "cluster.log").read_text().count("has connected") == 3)
    wait_until(lambda: not slurm.jobs(states="RUNNING,PENDING"), 20)

    sky = '{ kind = "point", ra_deg = 240.642, dec_deg = 34.377 }'
    model = (
        example_text("model.toml")
        .replace("lmax = 7", "")
        .replace('{ kind = "galactic-plane" }', sky)
    )
    (tmp_path / "model.toml").write_text(model)
    fit = [
        "store.zarr",
        "--model",
        "model.toml",
        "--out",
        "fit",
        "--seed",
        1,
        "--sampler-option",
        "nlive=100",
    ]
    slurm("sbatch", DEPLOY / "fit.sbatch", *fit, cwd=tmp_path)
    wait_until((tmp_path / "fit" / "summary.json").exists, 150)
    found = json.loads((tmp_path / "fit" / "summary.json").read_text())["parameters"]
    assert found["epsilon"]["median"] == pytest.approx(2e-6, abs=4 * found["epsilon"]["std"])
    assert found["alpha"]["median"] == pytest.approx(2, abs=4 * found["alpha"]["std"])


def test_the_scheduler_as_a_batch_job_starts_workers_on_demand(slurm, tmp_path):
    (tmp_path / "cluster.toml").write_text(cluster_file())
    (tmp_path / "run.toml").write_text('detectors = ["H1", "L1"]\nseed = 1\ndays = 1\n')
    (tmp_path / "job.toml").write_text('inputs = "run.toml"\nout = "store"\nlmax = 1\n')
    scheduler = slurm(
        "sbatch", "--parsable", DEPLOY / "scheduler.sbatch", "cluster.toml", cwd=tmp_path
    )
    wait_until((tmp_path / "cluster.json").exists)
    assert not slurm.jobs(states="RUNNING,PENDING")
    slurm(
        *STOCHPE,
        "submit",
        "job.toml",
        "--scheduler",
        "cluster.json",
        "--wait",
        "--timeout",
        120,
        cwd=tmp_path,
    )
    assert list(stochpe.open_store(tmp_path / "store")) == ["H1L1"]
    assert slurm.jobs()
    slurm("scancel", scheduler)
    wait_until(lambda: not slurm("squeue", "--noheader"), 40)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (
            ("cores = 1", 'prologue = ["echo no such module >&2; exit 1"]'),
            ["never connected", "no such module", "in a row"],
        ),
        (('# queue = "short"', 'queue = "absent"'), ["refuses the job", "nvalid partition"]),
    ],
    ids=["dies", "refused"],
)
def test_jobs_that_never_connect_are_reported(slurm, tmp_path, edit, words):
    with slurm.serve(
        tmp_path, ("minimum_workers = 0", "minimum_workers = 2\nstart_timeout = 1"), edit
    ) as cluster:
        assert cluster.wait(100) == 1
    log = (tmp_path / "cluster.log").read_text()
    assert all(word in log for word in words)
    assert "Traceback" not in log
