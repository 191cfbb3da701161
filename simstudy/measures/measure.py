"""What a measure is."""

from collections.abc import Callable
from typing import Any

Custom = Callable[[Any], float | tuple[float, float]]
