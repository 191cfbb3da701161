"""The packages behind a study, pinned so that pip can install them on another machine."""

import base64
import hashlib
import io
import json
from collections.abc import Iterable, Iterator
from importlib import metadata, util
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from zipfile import ZIP_DEFLATED, ZipFile

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from simstudy.archiving.privacy import files_in

WHEELS = "wheels"
_WHEEL = "Wheel-Version: 1.0\nGenerator: simstudy\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_COMPILED = (".so", ".pyd", ".dll", ".dylib")


class Requirements(NamedTuple):
    """The lines of requirements.txt, and the packages that no index has."""

    lines: list[str]
    wheels: dict[str, bytes]  # These packages come from no index, so the archive has them.
    unavailable: list[str]  # These come from no index either, and have compiled code.


def requirements_of(libraries: dict[str, str]) -> Requirements:
    """Pin these libraries of the run, and all that they need, at the versions installed now."""
    recorded = {
        str(canonicalize_name(name)): version
        for name, version in libraries.items()
        if name not in ("python", "R") and not name.startswith("R ") and version != "not installed"
    }
    requirements = Requirements([], {}, [])
    for name, marker in sorted(_with_dependencies(recorded).items()):
        installed = _installed(name)
        source = json.loads(installed.read_text("direct_url.json") or "{}") if installed else {}
        if installed and (installed.read_text("INSTALLER") or "").strip() == "conda":
            source = {}  # conda records the folder in which a package was built.
        if url := _remote_url(source):
            requirements.lines.append(f"{name} @ {url}")
        # The bare name simstudy may install nothing, or someone else's package.
        elif installed and (source or name == "simstudy"):
            _add_local(requirements, installed, source)
        else:
            version = installed.version if installed else recorded[name]
            requirements.lines.append(
                f"{name}=={version.partition('+')[0]}" + f" ; {marker}" * bool(marker)
            )
    return requirements


def _installed(name: str) -> metadata.Distribution | None:
    return next(iter(metadata.distributions(name=name)), None)


def _with_dependencies(names: Iterable[str]) -> dict[str, str]:
    """Return the packages that these need, each with any marker of the systems that need it."""
    markers: dict[str, str] = {}
    waiting = [(name, "", "") for name in names]
    seen = set()
    for name, extra, marker in waiting:
        markers[name] = marker if markers.get(name, marker) == marker else ""
        if (name, extra, marker) in seen:
            continue
        seen.add((name, extra, marker))
        distribution = _installed(name)
        for needed in map(Requirement, distribution.requires or () if distribution else ()):
            applies = needed.marker is None or needed.marker.evaluate({"extra": extra})
            if applies and _installed(needed.name):
                condition = str(needed.marker or "")
                condition = marker if not condition or "extra" in condition else condition
                key = canonicalize_name(needed.name)
                waiting += [(key, option, condition) for option in ("", *needed.extras)]
    return markers


def _remote_url(source: dict[str, Any]) -> str | None:
    """Return the address from which a package was installed, without any password."""
    parts = urlsplit(source.get("url", "file:"))
    if parts.scheme == "file":
        return None
    host = parts.netloc.rpartition("@")[2]
    url = parts._replace(netloc=f"git@{host}" if parts.scheme == "ssh" else host, query="").geturl()
    if vcs := source.get("vcs_info"):
        url = f"{vcs['vcs']}+{url}@{vcs['commit_id']}"
    return url + (f"#subdirectory={source['subdirectory']}" if "subdirectory" in source else "")


def _add_local(
    requirements: Requirements, installed: metadata.Distribution, source: dict[str, Any]
) -> None:
    """Add a package that was installed from the disk: as a wheel, unless it has compiled code."""
    name = canonicalize_name(installed.name)
    files = dict(_files_of(installed, source.get("dir_info", {}).get("editable", False)))
    if not files or any(place.endswith(_COMPILED) for place in files):
        requirements.lines.append(
            f"# {name} {installed.version} was installed from the authors' disk."
        )
        requirements.unavailable.append(name)
        return
    stem = f"{name.replace('-', '_')}-{installed.version}"
    requirements.wheels[file := f"{stem}-py3-none-any.whl"] = _wheel(stem, installed, files)
    requirements.lines.append(f"./{WHEELS}/{file}")


def _files_of(installed: metadata.Distribution, is_editable: bool) -> Iterator[tuple[str, Path]]:
    """Yield the files of a distribution's packages, each with its place in a wheel."""
    tops = (installed.read_text("top_level.txt") or "").split()
    if not tops and is_editable:
        tops = [installed.name.replace("-", "_").lower()]
    tops = tops or sorted({file.parts[0].removesuffix(".py") for file in installed.files or ()})
    for spec in filter(None, map(util.find_spec, filter(str.isidentifier, tops))):
        for place in map(Path, spec.submodule_search_locations or [spec.origin or ""]):
            yield from (
                (file.relative_to(place.parent).as_posix(), file) for file in files_in([place])
            )


def _wheel(stem: str, installed: metadata.Distribution, files: dict[str, Path]) -> bytes:
    """Build a wheel of these files, with the distribution's metadata."""
    info = f"{stem}.dist-info"
    members = {place: path.read_bytes() for place, path in sorted(files.items())}
    texts = {
        "METADATA": installed.read_text("METADATA") or installed.read_text("PKG-INFO"),
        "entry_points.txt": installed.read_text("entry_points.txt"),
        "top_level.txt": installed.read_text("top_level.txt"),
        "WHEEL": _WHEEL,
    }
    members |= {f"{info}/{name}": text.encode() for name, text in texts.items() if text}
    record = [f'"{place}",sha256={_digest(data)},{len(data)}\n' for place, data in members.items()]
    members[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    with ZipFile(wheel := io.BytesIO(), "w", ZIP_DEFLATED) as file:
        for place, data in members.items():
            file.writestr(place, data)
    return wheel.getvalue()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
