"""Job queues, through dask-jobqueue, with stand-ins for their commands."""

import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from distributed import Client
from helpers import SIMSTUDY, cli, project, sockets_of, wait_for, write

import simstudy as ss
from simstudy.running.queues import job_manager as manager
from simstudy.running.queues.cluster import queue_cluster
from simstudy.running.queues.kinds import KINDS, listed_jobs
from simstudy.running.queues.options import job_class, job_options
from simstudy.util.errors import RunError
from simstudy.util.progress import Progress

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


@pytest.mark.slow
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
@pytest.mark.slow
def test_the_queues_own_log_explains_a_job_that_died(slurm, kind):
    listing = "[ -f new ] && rm new && echo 7 idle; true"
    stand_ins(
        qsub="touch new; echo no such module > dask-worker.o7; echo job 7",
        condor_submit="""touch new; echo "1 job submitted to cluster 7."
            echo no such module > "$(sed -n 's/^LogDirectory = //p' "${@: -1}")/worker-7.0.err" """,
        qstat=listing, condor_q=listing, qdel="", condor_rm="",
    )  # fmt: skip
    options = CLUSTER.replace("slurm", kind) + "cores = 1\n"
    with pytest.raises(RunError, match="Job 7 said: no such module"):
        ss.run(project(top=options), "out")


def test_lsf_fails_to_say_that_it_has_no_jobs(slurm):
    for words, listed in (("No unfinished job found", {}), ("LSF is down", None)):
        stand_ins(bjobs=f"echo {words} >&2; exit 255")
        assert listed_jobs(KINDS["lsf"]) == listed


TABLE = CLUSTER.replace("2GB", "16GB") + 'cores = 8\nwalltime = "1-02:00:30"\n'
SLOTS = 'job_extra_directives = ["-pe smp 8"]\n'


def refused_job(kind, table, threads=1):
    """Return what a run says when the queue refuses its job, and the job's script."""
    refuse = "echo no such queue >&2; exit 255"
    from_file = f'cp "${{@: -1}}" job.sh; {refuse}'
    stand_ins(sbatch=from_file, qsub=from_file, condor_submit=from_file)
    stand_ins(bsub=f"cat > job.sh; {refuse}")
    result = cli("run", project(top=f"threads = {threads}\n" + table.replace("slurm", kind)))
    assert result.exit_code == 2
    return result.stderr, Path("job.sh").read_text() if Path("job.sh").exists() else None


@pytest.mark.parametrize(
    ("kind", "more", "lines"),
    [
        ("slurm", "", ["--cpus-per-task=8", "--mem=15G", "-t 1-02:00:30", "-p short"]),
        ("pbs", "", ["-l select=1:ncpus=8:mem=15GB", "-l walltime=26:00:30", "-q short"]),
        (
            "sge",
            SLOTS + 'resource_spec = "mem_free=2G"',
            ["-pe smp 8", "-l mem_free=2G", "-l h_rt=26:00:30", "-q short"],
        ),
        ("lsf", 'lsf_units = "mb"', ["-n 8", "-M 16000", "-W 26:01", "-q short"]),
        (
            "htcondor",
            'job_extra_directives = { Periodic_Remove = "JobStatus == 5" }',
            [
                "MY.DaskWorkerCores = 8",
                "MY.DaskWorkerDisk = 1000000000",
                "periodic_remove = (JobStatus == 2 && time() - EnteredCurrentStatus > 93630) "
                "|| (JobStatus == 5)",
            ],
        ),
    ],
)
def test_one_table_gives_each_queue_a_job_in_its_own_terms(slurm, kind, more, lines):
    said, script = refused_job(kind, TABLE + more, threads=4)
    assert said.endswith("Error: [cluster]: the job was refused: no such queue\n")
    assert ("HTCondor has no queues" in said) == (kind == "htcondor")
    assert set(lines) <= {re.sub(r"^#\S+ ", "", line) for line in script.splitlines()}
    assert re.findall(r"--n(?:threads|workers) \d+", script) == ["--nthreads 1", "--nworkers 2"]


@pytest.mark.parametrize(
    ("keys", "threads", "workers"),
    [({}, 1, (8, 1)), ({}, 3, (2, 1)), ({}, 8, (1, 1)), ({"processes": 2}, 2, (2, 2))],
)
def test_a_jobs_cores_are_shared_among_its_workers(keys, threads, workers):
    class Base:
        worker_cores = 8

    table = {"type": "slurm", "cores": 8, "memory": "1GB"} | keys
    job = job_class(Base, threads)()
    job.worker_processes = job_options(table, threads, Progress())["processes"]
    assert (job.worker_processes, job.worker_process_threads) == workers


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"type": "sge"}, r'Add job_extra_directives = \["-pe smp 8"\]'),
        ({"type": "sge", "job_extra_directives": ["-pe smp 4"]}, "as many slots"),
        ({"type": "htcondor", "walltime": "2:00"}, "hours, minutes and seconds"),
        ({"type": "htcondor", "job_extra_directives": ["a"]}, "is a table"),
        ({"cores": 1}, "cores = 1 is too few for threads = 2"),
        ({"processes": 8}, "too few for threads = 2 in 8 processes"),
        ({"cores": "8"}, "give a whole number"),
        ({"cores": True}, "give a whole number from 1[.]"),
        ({"memory": 16}, "give it with a unit"),
        ({"memory": None}, "'memory' is missing"),
    ],
)
def test_a_table_that_cannot_work_is_refused_with_the_reason(keys, message):
    with pytest.raises(ss.InputError, match=message):
        job_options({"type": "slurm", "cores": 8, "memory": "1GB"} | keys, 2, Progress())


@pytest.mark.parametrize(
    ("key", "advice"), [("partition", "Write queue in its place"), ("acount", "mean 'account'")]
)
def test_an_unknown_key_is_named(key, advice):
    table = {"type": "slurm", "cores": 1, "memory": "1GB", key: "x"}
    with pytest.raises(ss.InputError, match=advice), queue_cluster(table, 1, Progress()):
        pass


def test_grid_engine_without_a_request_for_memory_warns(capsys):
    table = {"type": "sge", "cores": 8, "memory": "16GiB", "job_extra_directives": ["-pe smp 8"]}
    job_options(table, 1, Progress())
    assert 'resource_spec = "mem_free=2048M"' in capsys.readouterr().err


@pytest.mark.parametrize(("given", "sent"), [("02:00:00", "02:00"), ("2:30", "2:30"), (90, 90)])
def test_lsf_takes_hours_and_minutes(given, sent):
    table = {"type": "lsf", "cores": 1, "memory": "1GB", "walltime": given}
    assert job_options(table, 1, Progress())["walltime"] == sent


def test_lsf_gives_its_reason_for_a_refusal_on_either_stream(slurm):
    stand_ins(bsub="echo Name a project.; echo Job not submitted. >&2; exit 255")
    result = cli("run", project(top=CLUSTER.replace("slurm", "lsf") + "cores = 1"))
    assert result.stderr.endswith("refused: Job not submitted. Name a project.\n")


def test_jobs_in_slurms_hidden_partitions_are_listed(slurm):
    stand_ins(squeue='[[ " $* " = *" --all "* ]] && echo 7,PENDING,Priority; true')
    assert listed_jobs(KINDS["slurm"]) == {"7": "7 PENDING Priority"}


@contextmanager
def queued_run(words, **options):
    """Start a run whose job stays in the queue. Cancelling it waits while `held` exists."""
    stand_ins(
        sbatch="touch queued; echo job 7",
        squeue="touch listed; echo 7,PENDING",
        scancel="touch cancelling; while [ -e held ]; do sleep 0.05; done; rm queued",
    )
    project(top=CLUSTER + "cores = 1")
    with subprocess.Popen(words, start_new_session=True, **options) as process:
        try:
            wait_for(Path("listed").exists)
            yield process
        finally:
            process.kill()
    assert not Path("queued").exists() and not list(Path().glob(".simstudy-jobs-*"))


RUN = [*SIMSTUDY, "run", "study.toml"]
SCRIPT = [sys.executable, "-c", "import simstudy; simstudy.run('study.toml')"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGUSR2"])
@pytest.mark.parametrize("words", [RUN, SCRIPT], ids=["command", "script"])
def test_a_signal_cancels_the_jobs_and_deletes_the_keys(slurm, words, name):
    number = getattr(signal, name)
    with queued_run(words) as process:
        process.send_signal(number)
        assert process.wait(60) == (130 if words is RUN else 128 + number)


@pytest.mark.slow
def test_a_closed_terminal_takes_no_output_and_hangs_up_twice(slurm):
    window, terminal = os.openpty()
    with queued_run(RUN, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        os.close(window)
        Path("held").touch()
        os.killpg(process.pid, signal.SIGHUP)
        wait_for(Path("cancelling").exists)
        os.killpg(process.pid, signal.SIGHUP)
        Path("held").unlink()
        assert process.wait(60) == 130


@pytest.mark.slow
def test_ctrl_c_spares_the_command_that_submits_a_job(slurm):
    stand_ins(
        sbatch="touch queued; while [ ! -e sent ]; do sleep 0.05; done; echo job 7",
        squeue="echo 7,PENDING",
        scancel="rm queued",
    )
    project(top=CLUSTER + "cores = 1")
    with subprocess.Popen(RUN, start_new_session=True) as process:
        try:
            wait_for(Path("queued").exists)
        finally:
            os.killpg(process.pid, signal.SIGINT)
            Path("sent").touch()
        assert process.wait(60) == 130
    assert not Path("queued").exists()


@pytest.mark.parametrize(
    ("listing", "is_left"), [("echo 7,PENDING", True), ("exit 1", True), ("true", False)]
)
def test_a_job_that_could_not_be_cancelled_is_named(slurm, capsys, listing, is_left):
    stand_ins(sbatch="echo job 7", squeue=f"touch listed; {listing}", scancel="exit 1")
    with queue_cluster(tomllib.loads(CLUSTER + "cores = 1")["cluster"], 1, Progress()):
        wait_for(Path("listed").exists)
    assert ("may still be in the queue. Run: scancel 7" in capsys.readouterr().err) == is_left


@pytest.mark.parametrize(("name", "error"), [("TERM", SystemExit), ("INT", KeyboardInterrupt)])
def test_a_signal_while_jobs_are_being_cancelled_leaves_none(slurm, name, error):
    stand_ins(
        sbatch="echo >> submitted; n=$(wc -l < submitted); touch queued$n; echo job $n",
        squeue="touch listed",
        scancel=f"[ $1 = 1 ] && kill -{name} {os.getpid()} && sleep 0.2; rm queued$1",
    )
    table = tomllib.loads(CLUSTER + "cores = 1\njobs = 2")["cluster"]
    with pytest.raises(error), queue_cluster(table, 1, Progress()):
        wait_for(Path("listed").exists)
    assert not [*Path().glob("queued*"), *Path().glob(".simstudy-jobs-*")]


SIGNALLED = """
import os, signal
@ss.estimator
def signalled(data, ctx):
    if not os.path.exists("sent"):
        open("sent", "w").close()
        os.kill(os.getpid(), signal.SIGUSR2)
    return 0.0
"""


def test_lsfs_signal_at_the_time_limit_is_no_crash():
    results = ss.run(project(SIGNALLED, '["signalled"]', 2), "out", workers=1)
    assert results.replications["status"].tolist() == ["ok", "ok"]
