"""Reading large tables: a million rows against pandas, and the memory needed at the limits."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.readers.limits import MAX_ROWS, MAX_VALUES

ROWS = 1_000_000
# Each reading has a process of its own, so that its memory can be measured.
_MEASURE = """
import time
from pathlib import Path
import pandas as pd
from simstudy import read_table, summarize

def peak():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000

before, started = peak(), time.process_time()
{call}
print(time.process_time() - started, peak() - before)
"""


def _files():
    """Return each file's frame and options for writing, with the options that pandas needs."""
    rng = np.random.default_rng(0)
    results = pd.DataFrame(
        {
            "rep": np.arange(ROWS) // 4,
            "method": np.tile(["ols", "lasso"], ROWS // 2),
            "n": np.tile([50, 50, 200, 200], ROWS // 4),
            "b": rng.normal(size=ROWS),
            "se": rng.uniform(size=ROWS),
        }
    )
    gaps = results.assign(b=results["b"].mask(results["se"] < 0.02), ok=results["se"] > 0.1)
    names = results.assign(id=[f"unit {number}" for number in range(ROWS)])
    counts = pd.DataFrame(rng.integers(9, size=(ROWS, 5))).add_prefix("x")
    windows = {"index": True, "na_rep": "NA", "lineterminator": "\r\n"}
    accents = results.replace({"method": {"ols": "moindres carrés"}})
    german = {"sep": ";", "decimal": ","}
    return {
        "Plain": (results, {}, {}),
        "Three decimals": (results.round(3), {}, {}),
        "Small whole numbers": (counts, {}, {}),
        "Row names, NA and CRLF": (gaps, windows, {}),
        "Accents and a byte order mark": (accents, {"encoding": "utf-8-sig"}, {}),
        "Every cell quoted": (results, {"quoting": 1}, {}),
        "Semicolons and decimal commas": (results, german, german),
        "A different text in each row": (names, {}, {}),
    }


def _measured(call):
    """Return the least CPU seconds and MB of three readings."""
    command = [sys.executable, "-c", _MEASURE.format(call=call)]
    return np.min([list(map(float, subprocess.check_output(command).split())) for _ in range(3)], 0)


def million_rows():
    """CPU time and added memory of read_table and pandas.read_csv, for a million rows (Linux)."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (frame, writing, reading) in _files().items():
            frame.to_csv(path, **{"index": False} | writing)
            seconds, memory = _measured(f"read_table({str(path)!r})")
            peer_seconds, peer_memory = _measured(f"pd.read_csv({str(path)!r}, **{reading})")
            print(
                f"{name}, {path.stat().st_size / 1e6:.0f} MB: {seconds:.2f} s and {memory:.0f} MB; "
                f"pandas {peer_seconds:.2f} s and {peer_memory:.0f} MB; "
                f"{seconds / peer_seconds:.1f} times as long"
            )


def at_the_limits():
    """CPU time and added memory of the largest tables, and of summarize (Linux)."""
    shape = MAX_ROWS, MAX_VALUES // MAX_ROWS
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        digits, floats, results = (f"{folder}/{name}" for name in ("a.csv", "b.parquet", "c.csv"))
        pd.DataFrame(rng.integers(9, size=shape)).add_prefix("x").to_csv(digits, index=False)
        pd.DataFrame(rng.normal(size=shape)).add_prefix("x").to_parquet(floats)
        _files()["Plain"][0].to_csv(results, index=False)
        columns = "estimate='b', se='se', truth=0, method='method', by=['n']"
        for name, call in {
            "The largest CSV file of single digits": f"read_table({digits!r})",
            "The largest Parquet file of floats": f"read_table({floats!r})",
            "summarize, for a million rows": f"summarize({results!r}, {columns}).summary",
        }.items():
            seconds, memory = _measured(call)
            print(f"{name}: {seconds:.1f} s and {memory:.0f} MB")
