"""The one reader for tables: CSV, TSV, Excel, Parquet, Stata and R, and other libraries' frames."""

import bz2
import gzip
import lzma
import re
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple
from zipfile import ZipFile

import pandas as pd
import pyarrow as pa

from simstudy.readers import binary, limits, workbooks
from simstudy.readers.delimited import delimited_table
from simstudy.readers.r_files import RFile
from simstudy.readers.text import as_utf8, check_encoding, check_file
from simstudy.readers.values import folded
from simstudy.store.folder import REPLICATIONS, read_parts
from simstudy.store.manifest import MANIFEST_FILE
from simstudy.util.errors import InputError, error_text, located, path_of, unknown
from simstudy.util.wording import counted, in_brackets, listed

_MAX_LAYERS = 2  # A compressed file may lie in a zip file.
_BLOCK_BYTES = 1_000_000
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_PARQUET_START = b"PAR1"
_ZIP_START = b"PK\x03\x04"
# This matches a workspace, or one object in R's binary or text form.
_R_START = re.compile(rb"RD[XAB][23]\n|X\n\0\0|B\n[\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n")


def read_table(
    path: str | Path, sheet: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table as people save them, or say why it is ambiguous.

    Separators, decimal commas, title rows, blank rows, stray spaces and the usual spellings of a
    missing value are recognised.

    Parameters
    ----------
    path
        A CSV or TSV file, which may be compressed; or an Excel (.xlsx), Parquet, Stata or R (.rds,
        .rda) file. The kind is told from its content.
    sheet
        The sheet of a workbook, or the member of an .rda or zip file, where there are several.
    encoding
        The text's encoding, such as "cp1252" or "utf-16". By default it is UTF-8, with or without
        a byte order mark.

    Returns
    -------
    A data frame. Rows of text and Excel files are indexed by their line in the file.

    Examples
    --------
    >>> import simstudy as ss
    >>> from pathlib import Path
    >>> _ = Path("t.csv").write_text("a;b\\n1,5;x")
    >>> ss.read_table("t.csv")["a"].tolist()
    [1.5]
    """
    return table_of(path_of(path, "a file"), sheet, encoding=encoding)


def table_of(
    data: Any, sheet: str | None = None, wanted: Collection[str] = (), encoding: str | None = None
) -> pd.DataFrame:
    """Return a table from a file, or from a frame of pandas, polars or Arrow.

    Among several sheets, it takes the one that has the `wanted` columns. `sheet` and
    `encoding` are as for `read_table`.

    Returns
    -------
    A pandas data frame.

    Examples
    --------
    >>> import pyarrow as pa
    >>> from simstudy import toolkit
    >>> toolkit.table_of(pa.table({"age": [30, 40]})).shape
    (2, 1)
    """
    check_encoding(encoding)
    if isinstance(data, pd.DataFrame):
        return data
    # A lazy frame has to be computed.
    if hasattr(data, "collect") and type(data).__module__.startswith("polars"):
        data = data.collect()
    if hasattr(data, "__arrow_c_stream__"):
        return pa.table(data).to_pandas()
    path = path_of(data, "a data frame or a file")
    try:
        frame = _read(path, sheet, wanted, encoding)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{path} could not be read as a table: {error_text(error)}") from error
    frame.columns = pd.Index([" ".join(str(name).split()) for name in frame.columns])
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise InputError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
    if frame.empty:
        raise InputError(f"{path} has no rows of data.")
    return frame


def find_column(frame: pd.DataFrame, name: Any) -> Any:
    """Return the column with this name; failing that, the one that differs only in case or spaces.

    Returns
    -------
    Its name in the frame.

    Examples
    --------
    >>> import pandas as pd
    >>> from simstudy import toolkit
    >>> toolkit.find_column(pd.DataFrame({"Age": [30]}), "age")
    'Age'
    """
    matches = [column for column in frame.columns if column == name] or [
        column for column in frame.columns if folded(column) == folded(name)
    ]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of the columns {matches}. Rename all but one.")
    if not matches:
        raise unknown("column", name, frame.columns)
    return matches[0]


def _read(
    path: Path, sheet: str | None, wanted: Collection[str], encoding: str | None, layers: int = 0
) -> pd.DataFrame:
    """Read a file, which has come out of so many `layers` of compression, or a Parquet folder."""
    if path.suffix.lower() == ".parquet" and path.is_dir():
        if path.name == REPLICATIONS and path.with_name(MANIFEST_FILE).exists():
            read_parts(path)  # This refuses a copy among the files of a results folder.
        return binary.parquet(path)
    check_file(path, limits.MAX_BINARY_BYTES)
    with ExitStack() as stack:
        if (packed := _open_packed(path, sheet, stack)) is None:
            return _read_plain(path, sheet, wanted, encoding)
        if layers == _MAX_LAYERS:
            raise InputError(f"{path} is compressed several times over. Unpack it.")
        unpacked = Path(stack.enter_context(TemporaryDirectory(prefix="simstudy-")), packed.name)
        with located(packed.place):
            _unpack(packed.content, unpacked)
        try:
            return _read(unpacked, packed.sheet, wanted, encoding, layers + 1)
        except InputError as error:
            raise InputError(str(error).replace(str(unpacked), packed.place)) from error


def _read_plain(
    path: Path, sheet: str | None, wanted: Collection[str], encoding: str | None
) -> pd.DataFrame:
    """Read a file with the reader that its first bytes call for."""
    start = _start_of(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if start.startswith(_PARQUET_START):
        return binary.parquet(path)
    if _is_stata(start, path):
        with located(path):
            return binary.stata(path, encoding)
    if _R_START.match(start):
        return _from_r(path, sheet, wanted, encoding)
    if start.startswith(_ZIP_START):
        return _from_sheets(workbooks.sheets(path, sheet), path, wanted)
    check_file(path, limits.MAX_TEXT_BYTES)
    content = as_utf8(path.read_bytes(), path, encoding)
    with located(path):
        return delimited_table(content)


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _is_stata(start: bytes, path: Path) -> bool:
    return start.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta"


class _Packed(NamedTuple):
    """A file inside another, with its `place` for messages and the `sheet` to take from it."""

    content: IO[bytes]
    name: str
    place: str
    sheet: str | None


def _open_packed(path: Path, sheet: str | None, stack: ExitStack) -> _Packed | None:
    """Open what a compressed file holds, or the one table in a zip file that is no workbook."""
    start = _start_of(path)
    for mark, compression in _COMPRESSIONS.items():
        if start.startswith(mark):
            name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
            return _Packed(stack.enter_context(compression.open(path)), name, str(path), sheet)
    if not start.startswith(_ZIP_START):
        return None
    archive = stack.enter_context(ZipFile(path))
    if "[Content_Types].xml" in archive.namelist():
        return None
    if "mimetype" in archive.namelist():
        raise InputError(f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")
    members = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if sheet in members:
        members, sheet = [sheet], None
    if len(members) != 1:
        raise InputError(
            f"{path} holds {counted(len(members), 'file')}{in_brackets(listed(members))}. "
            "Name the table (--sheet), or unpack it."
        )
    [member] = members
    name = re.sub(r"[^\w.-]", "_", PurePosixPath(member).name)
    return _Packed(stack.enter_context(archive.open(member)), name, f"{member} in {path}", sheet)


def _unpack(content: IO[bytes], target: Path) -> None:
    """Write the content to a file, and stop as soon as it is past the limit for its kind."""
    block = content.read(_BLOCK_BYTES)
    is_binary = (
        block.startswith(_PARQUET_START) or _is_stata(block, target) or _R_START.match(block)
    )
    limit = limits.MAX_BINARY_BYTES if is_binary else limits.MAX_TEXT_BYTES
    with target.open("wb") as file:
        while block:
            file.write(block)
            limits.check_unpacked(file.tell(), limit)
            block = content.read(_BLOCK_BYTES)


def _from_sheets(
    sheets: Mapping[str, workbooks.Sheet], path: Path, wanted: Collection[str]
) -> pd.DataFrame:
    # Sheets are judged by their first lines only, since a sheet of notes need not be a table.
    words = {name: workbooks.first_words(sheet) for name, sheet in sheets.items()}
    sheet = sheets[_only_table_with(words, path, wanted, "sheets")] if sheets else {}
    with located(path):
        return workbooks.sheet_table(sheet)


def _from_r(
    path: Path, name: str | None, wanted: Collection[str], encoding: str | None
) -> pd.DataFrame:
    file = RFile(path, encoding)
    if not file.frames:
        raise InputError(f"{path} holds no data frame. In R, save one with saveRDS(frame, file).")
    if name is not None and name not in file.frames:
        raise unknown("data frame", name, file.frames)
    columns = {name: file.column_names(name) for name in file.frames}
    return file.frame(name or _only_table_with(columns, path, wanted, "data frames"))


def _only_table_with(
    columns: Mapping[str, list[Any]], path: Path, wanted: Collection[str], kind: str
) -> str:
    """Return the name of the one table that has the wanted columns, or of the only table."""
    matching = [
        name
        for name, names in columns.items()
        if set(map(folded, wanted)) <= set(map(folded, names))
    ]
    if len(candidates := matching or list(columns)) > 1:
        raise InputError(
            f"{path} has data in the {kind} {', '.join(candidates)}. Name one (--sheet)."
        )
    return candidates[0]
