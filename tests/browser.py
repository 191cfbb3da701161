"""Working a report's controls in Chromium."""

import json
import os
import re
import subprocess
from html import unescape

from helpers import DATA, program

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--window-size=1400,900",
    "--disable-background-networking", "--disable-component-update", "--disable-sync",
    "--virtual-time-budget=60000", "--user-data-dir=profile", "--dump-dom",
]  # fmt: skip


def seen(page, steps, address=""):
    """Return what the page shows at each `look()` among these steps. See data/probe.js."""
    probe = (DATA / "probe.js").read_text("utf-8").replace("STEPS", steps)
    text = page.read_text("utf-8").removesuffix("</body>\n</html>")
    (probed := page.with_name("probed.html")).write_text(f"{text}<script>{probe}</script>", "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [program("chromium"), *FLAGS, *as_root, probed.resolve().as_uri() + address]
    dom = subprocess.run(words, capture_output=True, timeout=120).stdout.decode()
    found = json.loads(unescape(re.search(r"<body[^>]*>FOUND(.*)END", dom)[1]))
    assert not isinstance(found, str), found
    return found
