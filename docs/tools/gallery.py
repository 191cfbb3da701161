"""Draw the pictures of docs/gallery.md and docs/reporting.md, or only those named as arguments.

It takes a few minutes. The two examples that need outside data draw their own, with --plot.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import matplotlib as mpl

import simstudy as ss

ROOT = Path(__file__).parents[2]
PAPER_PLOTS = {
    "nested": {"kind": "nested", "estimators": ["aml", "aml_plus", "aml_auto"]},
    "heatmap": {"kind": "heatmap", "measure": "coverage", "where": {"n": 600}},
    "rates": {
        "x": "n",
        "log": "xy",
        "row": "design",
        "col": "p",
        "where": {"k": 3},
        "size": (6.5, 4),
    },
}
EXAMPLE_PLOTS = {
    "survival": {"kind": "zip"},
    "power": {"x": "effect"},
    "lasso": {"measure": "test_error", "x": "penalty"},
    "smoother": {"measure": "coverage", "x": "estimand"},
    "intervals": {"measure": "coverage", "x": "n"},
    "hazards": {"kind": "errors"},
    "plasmode": {"kind": "coverage"},
    "prediction": {"kind": "errors"},
    "plugin_package": {"kind": "errors"},
    "doubleml": {"kind": "errors"},
}


def run(example: Path, out: str) -> None:
    if (script := example / "study.py").exists():
        subprocess.run([sys.executable, script, out], check=True)
    elif (example / "src").exists():  # A package is run without installing it.
        [study] = example.glob("src/*/*.toml")
        keys = tomllib.loads(study.read_text("utf-8"))
        ss.run(ss.Study(**keys, plugins=[study.with_name("__init__.py")]), out)
    else:
        ss.run(example, out)


if __name__ == "__main__":
    mpl.rcParams["savefig.dpi"] = 100
    for name in sys.argv[1:] or PAPER_PLOTS | EXAMPLE_PLOTS:
        picture = ROOT / "docs" / "pictures" / f"{name}.png"
        if name in PAPER_PLOTS:
            ss.plot(ROOT / "results" / "paper", out=picture, **PAPER_PLOTS[name])
        else:
            with tempfile.TemporaryDirectory() as out:
                run(ROOT / "examples" / name, out)
                ss.plot(out, out=picture, **EXAMPLE_PLOTS[name])
