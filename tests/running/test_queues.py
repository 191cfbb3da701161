"""Job queues, through dask-jobqueue, with stand-ins for their commands."""

import os
import re
import shutil
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from distributed import Client
from helpers import cli, project, sockets_of, wait_for, write

import simstudy as ss
from simstudy.running.queues import job_manager as manager
from simstudy.running.queues.kinds import KINDS, listed_jobs
from simstudy.util.errors import RunError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")

CLUSTER = """
[cluster]
type = "slurm"
memory = "2GB"
queue = "short"
death_timeout = 20
worker_extra_args = ["--host", "127.0.0.1"]
scheduler_options = { host = "127.0.0.1" }
"""
GATED = """
import os, time
@ss.estimator
def gated(data, ctx):
    time.sleep(0.2 if os.path.exists("slowly") else 0)
    return 0.0
"""


@pytest.fixture
def slurm(monkeypatch):
    """Set what sbatch does before it starts job $n."""
    Path("a b").mkdir()
    monkeypatch.chdir("a b")
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(manager, "_LISTING_SECONDS", 0.5)
    monkeypatch.setattr(manager.JobManager, "_pause", lambda self, setbacks: None)

    def install(before=""):
        scripts = {
            "sbatch": f"""
                echo >> submitted; n=$(wc -l < submitted); touch listed$n; {before}
                cp "$1" job$n.sh; setsid bash job$n.sh >/dev/null 2>&1 &
                echo $! > pid$n; echo Submitted batch job $n""",
            "squeue": 'for f in listed*; do echo "${f#listed},PENDING"; done',
            "scancel": "rm -f listed$1; [ -f pid$1 ] && kill -- -$(cat pid$1); touch cancelled$1",
        }
        stand_ins(**scripts)

    return install


@pytest.mark.slow
def test_jobs_that_die_are_refused_or_end_are_replaced_over_tls(slurm, capsys):
    slurm(
        "[ $n = 1 ] && { (sleep 1; rm listed1) >/dev/null 2>&1 & echo job 1; exit; }; "
        "[ $n = 2 ] && { echo Socket timed out >&2; exit 1; }"
    )
    Path("slowly").touch()
    study = project(GATED, '["gated"]', 500, top=CLUSTER + "cores = 2")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(ss.run, study, "out")
        wait_for(lambda: running.done() or Path("pid3").exists())
        wait_for(lambda: running.done() or len(ss.load("out").replications))
        assert not running.done(), running.result()
        script, first = Path("job3.sh").read_text(), psutil.Process(int(Path("pid3").read_text()))
        [keys] = Path().glob(".simstudy-jobs-*")
        modes = [stat.S_IMODE(path.stat().st_mode) for path in (keys, keys / "key.pem")]
        ports = [
            connection for connection in sockets_of(first.children(True)) if not connection.raddr
        ]
        with pytest.raises(OSError):
            Client("tcp" + re.search(r"tls(://\S+:\d+)", script)[1], timeout=0.5)
        os.killpg(first.pid, 15)  # A queue does this at the time limit.
        Path("slowly").unlink()
        assert running.result(60).summary["reps"].tolist() == [500]
    assert modes == [0o700, 0o600] and not keys.exists()
    assert {port.laddr.ip for port in ports} == {"127.0.0.1"}
    assert "#SBATCH -p short" in script and Path("cancelled4").exists()
    said = capsys.readouterr().err
    for part in ("Job 1 ended before it connected", "Socket timed out", "Job 3 ended."):
        assert part in said


def test_jobs_that_keep_failing_end_the_run_with_their_error(slurm, capsys):
    slurm()
    # On a busy node the copy of a job's errors lags behind the job.
    write("bin/tee", f'#!/bin/bash\nsleep 0.8; exec {shutil.which("tee")} "$@"\n').chmod(0o755)
    options = 'cores = 1\nsecurity = false\njob_script_prologue = ["modul load R || exit"]'
    with pytest.raises(RunError, match="3 jobs in a row.*modul: command not found"):
        ss.run(project(top=CLUSTER + options), "out")
    assert "tcp://" in Path("job1.sh").read_text()
    assert "without TLS" in capsys.readouterr().err


def test_a_job_that_is_always_refused(slurm):
    slurm("echo invalid partition >&2; exit 1")
    result = cli("run", project(top=CLUSTER + "cores = 1"))
    assert (result.exit_code, result.stderr) == (
        2,
        "Error: [cluster]: the job was refused: invalid partition\n",
    )
    misspelt = project(top=CLUSTER.replace("slurm", "slrum"))
    assert "Did you mean 'slurm'" in cli("run", misspelt).stderr


def stand_ins(**scripts):
    for name, text in scripts.items():
        write(f"bin/{name}", f"#!/bin/bash\n{text}\n").chmod(0o755)


def test_grid_engine_may_use_another_shell(slurm):
    stand_ins(
        qsub='cp "$1" job.sh; setsid sh job.sh > dask-worker.o7 2>&1 & echo $! > pid; echo job 7',
        qstat="echo 7 r",
        qdel="kill -- -$(cat pid)",
    )
    results = ss.run(project(top=CLUSTER.replace("slurm", "sge") + "cores = 1"), "out")
    assert results.summary["reps"].tolist() == [10, 10]
    assert "#$ -S /bin/bash" in Path("job.sh").read_text()


@pytest.mark.parametrize("kind", ["sge", "htcondor"])
def test_the_queues_own_log_explains_a_job_that_died(slurm, kind):
    listing = "[ -f new ] && rm new && echo 7 idle; true"
    stand_ins(
        qsub="touch new; echo no such module > dask-worker.o7; echo job 7",
        condor_submit="""touch new; echo "1 job submitted to cluster 7."
            echo no such module > "$(sed -n 's/^LogDirectory = //p' "${@: -1}")/worker-7.0.err" """,
        qstat=listing, condor_q=listing, qdel="", condor_rm="",
    )  # fmt: skip
    options = CLUSTER.replace("slurm", kind) + "cores = 1\n"
    if kind == "htcondor":
        options = options.replace('queue = "short"', 'disk = "1GB"')
    with pytest.raises(RunError, match="Job 7 said: no such module"):
        ss.run(project(top=options), "out")


def test_lsf_fails_to_say_that_it_has_no_jobs(slurm):
    for words, listed in (("No unfinished job found", {}), ("LSF is down", None)):
        stand_ins(bjobs=f"echo {words} >&2; exit 255")
        assert listed_jobs(KINDS["lsf"]) == listed
