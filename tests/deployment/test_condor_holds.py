"""Held jobs. There is no pool here: a script stands in for condor_submit, and writes the log."""

import asyncio
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from stochpe.service.batch import Watch, batch_cluster, read_history
from stochpe.service.cluster_settings import read_cluster

from helpers import served, wait_until

pytestmark = pytest.mark.deployment
REASON = "Error from slot1@node7: Cannot access initial working directory /home/a: No such file"
SUBMITTED = """000 (012.000.000) 2026-05-04 10:00:00 Job submitted from host: <127.0.0.1:9618>
...
"""
HELD = f"""012 (012.000.000) 2026-05-04 10:00:09 Job was held.
\t{REASON}
\tCode 14 Subcode 2
...
"""
RELEASED = """013 (012.000.000) 2026-05-04 10:01:00 Job was released.
\tvia condor_release (by user a)
...
"""
RAN = """001 (012.000.000) 2026-05-04 10:01:30 Job executing on host: <127.0.0.1:9618>
...
"""
MEMORY = HELD.replace(REASON, "Job has gone over memory limit").replace("14 Sub", "34 Sub")
REMOVED = """009 (012.000.000) 2026-05-04 10:05:00 Job was aborted.
\tvia condor_rm (by user a)
...
"""


@pytest.mark.parametrize(
    ("events", "holds", "held"),
    [
        ([], 0, False),
        ([HELD], 1, True),
        ([HELD.removesuffix("...\n")], 0, False),
        ([HELD.replace("(012.", "(013.")], 0, False),
        ([HELD, RELEASED, RAN], 1, False),
        ([HELD, RELEASED, RAN, MEMORY, REMOVED], 2, True),
    ],
)
def test_a_log_is_read_as_htcondor_reads_it(tmp_path, events, holds, held):
    import htcondor2

    (log := tmp_path / "log").write_text(SUBMITTED + "".join(events))
    theirs = [one for one in htcondor2.JobEventLog(str(log)).events(0) if one.cluster == 12]
    reasons = [
        f"{one['HoldReason']} (Code {one['HoldReasonCode']} Subcode {one['HoldReasonSubCode']})"
        for one in theirs
        if one.type == htcondor2.JobEventType.JOB_HELD
    ]
    ours = read_history(log, "12.0")
    assert (list(ours.holds), len(reasons), ours.held) == (reasons, holds, held)
    assert ours.ended == (theirs[-1].type == htcondor2.JobEventType.JOB_ABORTED)


@pytest.fixture
def holding(tmp_path, monkeypatch):
    """Return the text of a cluster file for a pool that holds every job."""
    (tmp_path / "events").write_text(SUBMITTED + HELD)
    commands = {
        "condor_submit": f"""cd {tmp_path}; echo >>submitted; job=$((100 + $(wc -l <submitted)))
            log=$(sed -n 's/^Log = //p' "$1" | sed "s|.(LogDirectory)|logs|; s|.(ClusterId)|$job|")
            sed "s/(012/($job/" events >"$log"; echo "1 job(s) submitted to cluster $job."
        """,
        "condor_rm": f'echo "$1" >>{tmp_path}/removed',
    }
    for name, script in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    text = (Path(__file__).parents[2] / "deploy" / "htcondor.toml").read_text()
    return text.replace("minimum_workers = 0", 'minimum_workers = 1\ninterface = "lo"')


def test_a_cluster_reports_each_hold_and_stops_if_all_its_jobs_are_held(tmp_path, holding):
    with served(tmp_path, holding) as up:
        assert up.wait(90) == 1
    said = (tmp_path / "cluster.log").read_text()
    for job in ("101.0", "102.0", "103.0"):
        assert said.count(f"has held batch job {job}: {REASON} (Code 14 Subcode 2)") == 1
        assert job in (tmp_path / "removed").read_text()
    assert "3 batch jobs in a row never connected" in said


def test_a_job_whose_name_dask_reuses_at_once_fails_only_once(tmp_path, holding):
    (path := tmp_path / "cluster.toml").write_text(f"tls = false\n{holding}")
    settings = read_cluster(path)

    async def check_while_dask_scales_up():
        checking = asyncio.ensure_future(watch.check())
        await asyncio.sleep(0)
        cluster.scale(1)
        await checking

    with batch_cluster(settings) as cluster:
        watch = Watch(cluster, settings)
        cluster.scale(1)
        wait_until(lambda: any(job.job_id for job in list(cluster.workers.values())))
        for _ in range(4):
            cluster.sync(check_while_dask_scales_up)
        assert [job.job_id for job in cluster.workers.values()] == ["101.0"]
        cluster.sync(watch.check)
        assert "101.0" in (tmp_path / "removed").read_text()


def test_each_refused_job_waits_its_own_turn(tmp_path, holding, monkeypatch, caplog):
    (tmp_path / "condor_submit").write_text("#!/bin/sh\necho Too many jobs >&2; exit 1\n")
    (path := tmp_path / "cluster.toml").write_text(f"tls = false\n{holding}")
    settings = read_cluster(path)

    def refusals_by(now):
        monkeypatch.setattr("stochpe.service.batch.time", SimpleNamespace(monotonic=lambda: now))
        cluster.scale(1)
        wait_until(lambda: any(job.refusal for job in list(cluster.workers.values())))
        assert list(cluster.workers) == list(cluster.worker_spec) == ["HTCondorCluster-0"]
        cluster.sync(watch.check)
        return caplog.text.count("refuses the job: Too many jobs")

    with batch_cluster(settings) as cluster:
        watch = Watch(cluster, settings)
        assert list(map(refusals_by, [0, 29, 31, 32, 61, 63])) == [0, 0, 1, 1, 1, 2]
