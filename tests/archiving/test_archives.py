"""What an archive packs and keeps out, and the links that `verify` checks."""

import errno
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest
from helpers import cli, command, computed, edit, program, project, write

import simstudy as ss
from simstudy.archiving.requirements import requirements_of

READERS = """
import os
from pathlib import Path
import pyarrow.parquet as pq

TOKEN = Path(".env").read_text()

@ss.design
def firms(rng, sector: str):
    if sector == "unheard of":
        raise ValueError("see credentials.json")
    scale = float(Path(os.environ["SCALE_FILE"]).read_text())
    sizes = pq.read_table("sizes.parquet")["size"].to_numpy()
    return ss.Sample({"y": scale * rng.choice(sizes, 3)}, 0)
"""


def names_in(archive, folder="study/"):
    return sorted(
        name.removeprefix(folder) for name in ZipFile(archive).namelist() if name.startswith(folder)
    )


def set_home(monkeypatch, folder):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))


@pytest.mark.slow
def test_only_what_is_read_is_packed_and_private_files_must_be_named(monkeypatch, tmp_path):
    for name in (
        "home/project/.env",
        "home/project/credentials.json",
        "home/project/private/a.csv",
    ):
        write(name, "secret")
    monkeypatch.setenv("SCALE_FILE", str(write("home/data/scale.txt", "2").resolve()))
    set_home(monkeypatch, tmp_path / "home")
    monkeypatch.chdir("home/project")
    pd.DataFrame({"size": [1.0, 2, 4]}).to_parquet("sizes.parquet")
    study = project(READERS, '["mean"]', 3, grid='design = "firms"\nsector = "private"')
    results = ss.run(study, workers=1)
    with pytest.raises(ss.InputError, match=r"scale.txt \(outside the project\), .env \(hidden\)"):
        ss.archive(results, "a.zip")
    assert not Path("a.zip").exists()
    ss.archive(results, "a.zip", include="~/data/*.txt", exclude=[".env"])
    assert names_in("a.zip") == [
        "data/scale.txt", "project/plugins.py", "project/sizes.parquet", "project/study.toml",
    ]  # fmt: skip
    assert b"study/project/.env" in ZipFile("a.zip").read("README.md")


SCRIPT = """
from os import environ
import simstudy as ss

@ss.design
def NAME(rng):
    "The NAME design."
    return ss.Sample(rng.normal(float(environ.get("SHIFT", 0))), truth=0.0)

@ss.estimator
def itself(y, ctx):
    return y

ss.run(ss.Study(grid={"design": NAME}, estimators=[itself], reps=3), workers=1)
"""


@pytest.mark.slow
def test_neither_another_study_nor_the_environment_is_packed(monkeypatch):
    monkeypatch.setenv("API_KEY", "not for strangers")
    for name in ("unpublished", "public"):
        script = write(f"{name}.py", SCRIPT.replace("NAME", name))
        subprocess.run([sys.executable, script], check=True)
    with ZipFile(ss.archive("results/study", "a.zip")) as archive:
        packed = b"".join(map(archive.read, archive.namelist()))
    assert b"not for strangers" not in packed
    assert b"unpublished" not in packed


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """This study needs its threads, a program, an empty folder, and a value that TOML lacks."""
    folder = tmp_path_factory.mktemp("archive")
    more = """
    import os, subprocess

    @ss.estimator(depends=["one.sh"])
    def capped(data, ctx, cap: float | None = 0.1):
        open("logs/last.txt", "w").close()
        one = float(subprocess.check_output(["./one.sh"]) if os.name == "posix" else 1)
        return min(one * int(os.environ["OMP_NUM_THREADS"]), cap or 9)
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        project(more)
        write("one.sh", "#!/bin/sh\necho 1\n").chmod(0o755)
        Path("logs").mkdir()
        estimators = [{"name": "capped", "cap": None}]
        keys = {"plugins": ["plugins.py"], "threads": 2, "reps": 4}
        study = ss.Study(grid={"design": "normal"}, estimators=estimators, **keys)
        return ss.archive(ss.run(study, workers=1), folder / "a.zip")


@pytest.mark.slow
def test_what_is_archived_is_what_ran(archive):
    assert ss.verify(archive, workers=1).verdict == "identical"
    assert "'cap': None" in ZipFile(archive).read("study/study.py").decode()
    assert "logs/" in names_in(archive)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("plain"))
        results = ss.run(project(grid='design = "normal"\nn = 10'), seed=5, workers=1)
        ZipFile(ss.archive(results, "a.zip")).extractall("copy")
        return Path("copy").resolve()


def halve_summary():
    summary = pd.read_parquet("results/summary.parquet")
    summary.assign(rmse=summary["rmse"] / 2).to_parquet("results/summary.parquet")


@pytest.mark.parametrize(
    ("change", "link"),
    [
        (lambda: edit("study/study.toml", "n = 10", "n = 11"), "study file"),
        (lambda: edit("results/manifest.json", '"reps": 10', '"reps": 50'), "rows"),
        (halve_summary, "summary"),
    ],
)
def test_verify_names_the_link_that_fails(unpacked, change, link):
    shutil.copytree(unpacked, ".", dirs_exist_ok=True)
    change()
    done = cli("verify", ".", "--workers", 1)
    assert done.exit_code == 1
    assert f"The check of the {link} failed" in done.stdout


@pytest.mark.slow
def test_the_readme_says_that_there_are_more_replications_than_the_study_asks_for():
    ss.run(study := project(estimators='["mean"]'), workers=1)
    ss.archive(ss.run(study, reps=4, workers=1), "a.zip")
    assert b"6 results beyond the 4 replications" in ZipFile("a.zip").read("README.md")


def test_a_co_author_adds_an_estimator_as_the_readme_says(unpacked):
    shutil.copytree(unpacked, ".", dirs_exist_ok=True)
    folder, line = re.search(r"cd (.*)\nsimstudy (.*)", Path("README.md").read_text()).groups()
    edit("study/study.toml", '"noisy"]', '"noisy", { name = "mean", shift = 1.0 }]')
    assert command(*shlex.split(line), cwd=folder).returncode == 0
    assert computed(ss.load("results")) == [2 * 10, 10]  # Each estimator has 10 replications.


def test_a_damaged_zip_gets_one_line(archive):
    content = bytearray(archive.read_bytes())
    start = ZipFile(archive).getinfo("report.html").header_offset + 100
    content[start : start + 500] = b"\xff" * 500
    Path("bad.zip").write_bytes(content)
    done = cli("verify", "bad.zip")
    assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
    assert "bad.zip is not an archive that can be read" in done.stderr


def test_requirements_pin_all_that_is_needed_from_its_real_source(monkeypatch):
    def install(name, version, requires="", source=""):
        info = f"site/{name}-{version}.dist-info"
        write(
            f"{info}/METADATA",
            f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}",
        )
        write(f"{info}/direct_url.json", source)

    install("fitter", "2.1+cpu", "Requires-Dist: helper\nRequires-Dist: plots; extra == 'all'\n")
    vcs = '"vcs_info": {"vcs": "git", "commit_id": "abc"}'
    install("helper", "1.0", source=f'{{"url": "https://me:key@example.org/helper", {vcs}}}')
    install("plots", "1.0")
    monkeypatch.syspath_prepend("site")
    found = requirements_of({"python": "3", "fitter": "2.1+cpu"})
    assert found.lines == ["fitter==2.1", "helper @ git+https://example.org/helper@abc"]


def test_simstudy_itself_is_packed_and_not_named_bare(unpacked):
    lines = (unpacked / "requirements.txt").read_text().splitlines()
    [wheel] = [line for line in lines if "simstudy" in line]
    assert "simstudy/plugins/r/server.R" in ZipFile(unpacked / wheel).namelist()
    assert any(line.startswith("joblib==") for line in lines)


@pytest.mark.parametrize("output", ["plot.pdf", "report.html"])
def test_a_full_disk_leaves_the_earlier_file(unpacked, output, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write(output, "earlier")
    monkeypatch.setattr(os, "fsync", fail)
    done = cli(Path(output).stem, unpacked / "results", "--out", output)
    assert (done.exit_code, Path(output).read_text(), os.listdir()) == (2, "earlier", [output])
    assert f"{output} could not be written" in done.stderr


def run_reading(expression):
    """Run a study whose design adds this expression to its sample."""
    design = f"""
    import os
    from pathlib import Path

    @ss.design
    def reading(rng, key: str = os.environ.get("MY_TOKEN", "")):
        return ss.Sample({{"y": rng.normal(size=3) + {expression}}}, 0)
    """
    project(textwrap.dedent(design), '["mean"]', grid='design = "reading"')
    return ss.run("study.toml", workers=1, progress=False)


@pytest.mark.slow
def test_a_link_counts_as_its_target_and_a_listing_packs_only_what_is_read(tmp_path_factory):
    (private := tmp_path_factory.mktemp("home") / ".netrc").write_text("2")
    Path("data").mkdir()
    for name in ("a.csv", "patients.xlsx"):
        write(f"data/{name}", "1")
    Path("data/unread").symlink_to(private)
    if not Path("data/unread").is_symlink():
        pytest.skip("Wine does not support symbolic links")
    Path("data/b.csv").symlink_to(private)
    results = run_reading('sum(float(f.read_text()) for f in Path("data").glob("*.csv"))')
    with pytest.raises(ss.InputError, match=r"data/b.csv \(a link to .*netrc, which is hidden\)"):
        ss.archive(results, "a.zip")
    ss.archive(results, "a.zip", include="data/b.csv")
    assert names_in("a.zip", "study/data/") == ["a.csv", "b.csv"]


@pytest.mark.slow
def test_a_file_that_compiled_code_opens_in_the_home_folder_must_be_named(
    tmp_path_factory, monkeypatch
):
    set_home(monkeypatch, home := tmp_path_factory.mktemp("home"))
    pd.DataFrame({"a": [2.0]}).to_parquet(home / "x.parquet")
    results = run_reading(
        '__import__("pyarrow.parquet").parquet.read_table("~/x.parquet")["a"][0].as_py()'
    )
    with pytest.raises(ss.InputError, match=r"x.parquet \(outside the project\)"):
        ss.archive(results, "a.zip")
    ss.archive(results, "a.zip", include="~/x.parquet")
    assert "to `~/x.parquet`" in ZipFile("a.zip").read("README.md").decode()


@pytest.mark.slow
def test_a_profile_of_r_in_the_home_folder_must_be_named_if_it_matters(
    tmp_path_factory, monkeypatch
):
    program("Rscript")
    set_home(monkeypatch, home := tmp_path_factory.mktemp("home"))
    write(home / ".Rprofile", "options(shift = 3)\n")
    write("p.R", 'd <- function() list(data = rnorm(3) + getOption("shift", 0), truth = 0)')
    write("q.R", "average <- function(data) mean(data)")
    study = ss.Study(plugins=["p.R", "q.R"], grid={"design": "d"}, estimators=["average"], reps=4)
    with pytest.raises(ss.InputError, match=r"\.Rprofile \(hidden\)"):
        ss.archive(ss.run(study, workers=1, progress=False), "a.zip")


def test_a_secret_in_a_parameter_is_refused(monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "not-a-real-token")
    with pytest.raises(ss.InputError, match="the value of MY_TOKEN"):
        ss.archive(run_reading("0"), "a.zip")


@pytest.mark.slow
def test_an_archive_without_its_summary_or_rows_fails_those_links():
    ZipFile(ss.archive(run_reading("0"), "a.zip")).extractall("copy")
    for path in filter(Path.is_file, Path("copy/results").rglob("*.parquet")):
        path.unlink()
    assert ss.verify("copy").broken_links.keys() == {"rows", "summary"}
