"""Whatever has happened to a project, its folder ends equal to one computed afresh."""

import os
import random
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest
from helpers import install, numbers, write

import simstudy as ss
from simstudy.store import manifest, parts, writer

PLUGINS = """
import copy, os, sys
from pathlib import Path
import numpy as np
import simstudy as ss

HERE = Path(__file__).parent
np.set_printoptions(precision={display})
UNUSED = {unused}

class Rule: ...
class Spread(Rule):
    value = {spread}

def by_name(x): return x + {hidden}

@ss.design
def normal(rng, n: int, file: Path = HERE / "centre.txt"):
    spread = Rule.__subclasses__()[0].value * float(os.environ["SPREAD"])
    return ss.Sample(rng.normal(float(file.read_text()), spread, n), 0.0)

@ss.estimator
def direct(y, ctx, by: int):
    if ctx.rng.random() < 0.1:
        raise ValueError("unlucky")
    return y.mean() + by + {direct}

@ss.estimator
def indirect(y, ctx):
    peeked = copy.deepcopy(np.random.mtrand._rand).rand()
    return getattr(sys.modules[__name__], "by_" + "NAME".lower())(y.mean()) + peeked

@ss.estimator
def reader(y, ctx):
    import shrinker
    outside = float(Path(os.environ["OUTSIDE"], "scale.txt").read_text())
    return shrinker.fit(min(y.mean(), float((HERE / "cap.txt").read_text()))) * outside
"""
EDITS = ["display", "unused", "spread", "hidden", "direct", "centre", "cap"]
UNWATCHED = ["variable", "library", "outside"]


@dataclass
class Project:
    folder: Path
    patch: pytest.MonkeyPatch
    values: dict = field(default_factory=lambda: dict.fromkeys(EDITS + UNWATCHED, 1))
    labels: list = field(default_factory=lambda: list("abcd"))
    dropped: int | None = None
    reps: int = 12

    def change(self, choose):
        kind = choose.choice(
            ["edit", "unwatched"] * 3 + ["move", "relabel", "swap", "drop", "grow"]
        )
        if kind in ("edit", "unwatched"):
            name = choose.choice(EDITS if kind == "edit" else UNWATCHED)
            self.values[name] = 3 - self.values[name]
        elif kind == "move":
            self.folder = Path(shutil.move(self.folder, f"{self.folder}m"))
        elif kind == "relabel":
            self.labels[choose.randrange(4)] += "'"
        elif kind == "swap":
            self.labels[:2] = self.labels[1::-1]
        elif kind == "drop":
            self.dropped = choose.choice([None, 0, 2, 3])
        else:
            self.reps += 3

    def run(self, out, workers):
        names = ['"direct", by = 0', '"direct", by = 1', '"indirect"', '"reader"']
        entries = [
            f'{{ name = {name}, label = "{self.labels[at]}" }}'
            for at, name in enumerate(names)
            if at != self.dropped
        ]
        write(self.folder / "plugins.py", PLUGINS.format(**self.values))
        for name in ("centre", "cap"):
            write(self.folder / f"{name}.txt", str(self.values[name]))
        install(
            "shrinker",
            self.values["library"],
            f"def fit(x): return x / {self.values['library']}",
            self.patch,
        )
        self.patch.setenv("SPREAD", str(self.values["variable"]))
        scale = write(".outside/scale.txt", str(self.values["outside"]))
        self.patch.setenv("OUTSIDE", str(scale.parent.resolve()))
        top = f'plugins = ["plugins.py"]\nestimators = [{", ".join(entries)}]\n'
        study = write(self.folder / "study.toml", top + '[[grid]]\ndesign = "normal"\nn = [2, 5]')
        return ss.run(study, self.folder / out, reps=self.reps, workers=workers, progress=False)


class Killed(BaseException):
    pass


def kill_after(changes, patch):
    """From then on nothing reaches the disk, as when the process has been killed."""
    left = iter(range(changes))

    def dying(function):
        def call(*arguments):
            if next(left, None) is None:
                raise Killed
            return function(*arguments)

        return call

    for module in (manifest, parts, writer):
        patch.setattr(module, "write_atomically", dying(module.write_atomically))
    patch.setattr(writer, "remove", dying(writer.remove))


@pytest.mark.parametrize("seed", range(int(os.environ.get("SIMSTUDY_HISTORIES", 3))))
@pytest.mark.slow
def test_a_folder_ends_equal_to_one_computed_afresh(seed, monkeypatch):
    choose, project = random.Random(seed), Project(Path("project"), monkeypatch)
    project.run("out", 1)
    for _ in range(6):
        for _ in range(choose.randint(1, 2)):
            project.change(choose)
        with pytest.MonkeyPatch.context() as patch, suppress(Killed):
            if choose.random() < 0.5:
                kill_after(choose.randrange(16), patch)
            project.run("out", choose.randint(1, 2))
    project.dropped = None
    continued, afresh = numbers(project.run("out", 2)), numbers(project.run("afresh", 1))
    pd.testing.assert_frame_equal(continued, afresh)
