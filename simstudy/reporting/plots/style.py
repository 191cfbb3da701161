"""What all plots share: the look, literal text, and saving."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from PIL import Image
from PIL.TiffImagePlugin import TiffImageFile

from simstudy.reporting.colours import PALETTE
from simstudy.util.errors import InputError
from simstudy.util.writing import write_file

MARKERS = "osD^vPX<>*h"
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": "medium",
    "axes.edgecolor": "0.6",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "xtick.color": "0.6",
    "ytick.color": "0.6",
    "xtick.labelcolor": "black",
    "ytick.labelcolor": "black",
    "savefig.dpi": 150,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "ps.fonttype": 42,
}


class NotebookFigure(Figure):
    """A figure that a notebook can show, although it is not registered with pyplot."""

    slopes: Any = None  # A plot with two log axes has its fitted slopes here.
    points: Any = None  # A plot of one estimator against another has its points here.

    def _repr_png_(self) -> bytes:
        engine = self.get_layout_engine()
        with style():
            if engine:  # Left to savefig, the layout would cost a second drawing.
                engine.execute(self)
            self._layout_engine = None
            try:
                with mpl.rc_context(
                    {"figure.autolayout": False, "figure.constrained_layout.use": False}
                ):
                    self.savefig(image := io.BytesIO(), format="png")
            finally:
                self._layout_engine = engine
        return image.getvalue()


def is_users_setting(key: Any) -> bool:
    return mpl.rcParams[key] != mpl.rcParamsDefault[key]


def palette() -> list[Any]:
    cycle = mpl.rcParams["axes.prop_cycle"].by_key()
    return cycle["color"] if is_users_setting("axes.prop_cycle") and "color" in cycle else PALETTE


@contextmanager
def style() -> Iterator[None]:
    """Apply simstudy's style wherever the user has left matplotlib's default."""
    settings = {key: value for key, value in _STYLE.items() if not is_users_setting(key)}
    for axis in ("xtick", "ytick"):
        if f"{axis}.color" not in settings:  # The ticks' labels take that colour too.
            settings.pop(f"{axis}.labelcolor", None)
    with mpl.rc_context(settings):
        yield


def literal(text: object, width: int = 0) -> str:
    """Return text that matplotlib will not read as mathematics, wrapped if a width is given."""
    return (textwrap.fill(str(text), width) if width else str(text)).replace("$", r"\$")


def check_target(out: str | Path | None) -> None:
    endings = [f".{name}" for name in FigureCanvasBase.get_supported_filetypes()]
    if out is not None and Path(out).suffix.lower() not in endings:
        raise InputError(f"{out}: a figure's name must end in one of {', '.join(endings)}.")


def save(figure: Figure, out: str | Path | None, dpi: float | None = None) -> Figure:
    """Write the figure to `out`, if that is given, in the format of its ending."""
    check_target(out)
    if out is None:
        return figure
    # matplotlib's writers do not survive an error of the disk, so they write to memory.
    try:
        with style():
            figure.savefig(picture := io.BytesIO(), format=Path(out).suffix[1:].lower(), dpi=dpi)
    except (RuntimeError, ValueError) as error:  # A format may need a program, such as LaTeX.
        raise InputError(f"matplotlib could not write {out}: {error}") from None
    is_tiff = Path(out).suffix.lower() in (".tif", ".tiff")
    write_file(out, _compressed_rgb(picture) if is_tiff else picture.getvalue())
    return figure


def _compressed_rgb(tiff: io.BytesIO) -> bytes:
    """Convert a TIFF file to what journals ask for: RGB on white, with LZW compression."""
    # Image.open would refuse a large picture as a possible decompression bomb.
    tiff.seek(0)
    with TiffImageFile(tiff) as picture:
        flat = Image.new("RGB", picture.size, "white")
        flat.paste(picture, mask=picture.convert("RGBA").getchannel("A"))
        flat.save(file := io.BytesIO(), "tiff", compression="tiff_lzw", dpi=picture.info["dpi"])
    return file.getvalue()
