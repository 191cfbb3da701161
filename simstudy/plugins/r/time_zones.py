"""Time zones between Python and R, which writes a fixed offset with the opposite sign."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dateutil import tz

_FIXED = re.compile(r"(?:<[^>]+>|[A-Za-z]{3,})([+-]?)(\d\d?)(?::(\d\d))?")


def zone_in_r(zone: tzinfo | None) -> str:
    """Return the text by which R knows a zone. Times without one are taken as UTC."""
    if zone is None:
        return "UTC"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError(f"R has no name for the time zone {zone}. Use zoneinfo.ZoneInfo")
    hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
    sign, opposite = ("+", "-") if offset > timedelta() else ("-", "+")
    return f"<{sign}{hours:02}{minutes:02}>{opposite}{hours}:{minutes:02}" if offset else "UTC"


def zone_from_r(name: str) -> tzinfo | None:
    """Return the zone that R shows times in, or None if it has none and the machine's is UTC."""
    if not name:
        return None if (local := tz.tzlocal()) == tz.UTC else local
    if name == "UTC":
        return UTC
    if fixed := _FIXED.fullmatch(name):
        west = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(west if fixed[1] == "-" else -west)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError):
        raise TypeError(f"Python does not know R's time zone {name!r}") from None
