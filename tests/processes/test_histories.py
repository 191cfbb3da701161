"""Whatever has happened to a project, its folder ends equal to one computed afresh."""

import os
import random
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest
from helpers import numbers, write

import simstudy as ss
from simstudy.store import manifest, parts, writer

PLUGINS = """
import copy, sys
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
    spread = Rule.__subclasses__()[0].value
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
def reader(y, ctx): return min(y.mean(), float((HERE / "cap.txt").read_text()))
"""
EDITS = ["display", "unused", "spread", "hidden", "direct", "centre", "cap"]


@dataclass
class Project:
    folder: Path
    values: dict = field(default_factory=lambda: dict.fromkeys(EDITS, 1))
    labels: list = field(default_factory=lambda: list("abcd"))
    dropped: int | None = None
    reps: int = 12

    def change(self, choose):
        kind = choose.choice(["edit"] * 4 + ["move", "relabel", "swap", "drop", "grow"])
        if kind == "edit":
            name = choose.choice(EDITS)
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
def test_a_folder_ends_equal_to_one_computed_afresh(seed):
    choose, project = random.Random(seed), Project(Path("project"))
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
