"""A sandbox seeds the global generators when they are first used, however that happens."""

import subprocess
import sys

from helpers import write

WAYS = """
import copy, os, pickle, random
import numpy as np
from simstudy.plugins.copying import global_generator
from simstudy.plugins.seeds import Stream
from simstudy.worker.sandbox.seeding import GlobalSeeding

def restoring_a_spare_normal():
    (other := np.random.RandomState(3)).normal()
    np.random.set_state(other.get_state())

def in_a_child():
    reading, writing = os.pipe()
    if not os.fork():
        os.write(writing, np.random.bytes(8))
        os._exit(0)
    return os.read(reading, 8)

def imported():
    from random import gauss
    return gauss()

def attempt(function, *args):
    try:
        return function(*copy.deepcopy(args))
    except (TypeError, ValueError, IndexError, KeyError, AttributeError, OverflowError):
        return None

ways = {
    "spare normal": restoring_a_spare_normal,
    "import": imported,
    "copy": lambda: copy.deepcopy(global_generator(0)).rand(),
    "pickle": lambda: pickle.loads(pickle.dumps(np.random.get_bit_generator())).random_raw(),
    "generator": lambda: np.random.Generator(np.random.get_bit_generator()).random(),
    "shipped": lambda: global_generator(1).random(),
} | ({"fork": in_a_child} if hasattr(os, "fork") else {})
arguments = [(), (2,), (0.5,), (2, 3), (2, 0.5), (3, 4, 5), ([0.4, 0.6],), (2, [0.4, 0.6])]
for module, owner in ((np.random, np.random.RandomState), (random, random.Random)):
    for name in set(module.__all__) & set(dir(owner)):
        for args in arguments[name == "seed":]:
            ways[module.__name__, name, repr(args)] = (
                lambda m=module, n=name, a=args: attempt(getattr(m, n), *a)
            )

def seen(way, is_lazy):
    seeding = GlobalSeeding()
    if is_lazy:
        seeding.wait_for_use()
    seeding.seed(Stream(1), 0)
    assert not is_lazy or not seeding.drawn_states() and seeding._is_numpy_unused
    calls = []
    for rep in (1, 2):
        seeding.seed(Stream(1), rep)
        calls += [way(), np.random.normal(), random.random()]
    return repr(calls)

differing = [name for name, way in ways.items() if seen(way, True) != seen(way, False)]
print(len(ways) > 400, differing)
"""


def test_every_first_use_sees_what_seeding_each_call_would_give():
    script = [sys.executable, "-W", "ignore", write("ways.py", WAYS)]
    assert subprocess.check_output(script, text=True).strip() == "True []"
