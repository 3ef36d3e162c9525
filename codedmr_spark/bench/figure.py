"""One look for all our plots. matplotlib is optional, so it is imported only here, and only when asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codedmr_spark.errors import CodedError, SettingsError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = (".png", ".svg", ".pdf")
COLORS = {"spark": "#6b7280", "uncoded": "#e69f00", "coded": "#0072b2", "other": "#009e73", "bound": "#111827"}
"""Told apart with any kind of colour vision."""

_PANEL_INCHES = (5.2, 3.8)
_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#e5e7eb",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "svg.hashsalt": "codedmr",
}


def check_plot(path: Path) -> None:
    """Fail now, before any long work, if a plot could not be drawn to `path`."""
    if path.suffix.lower() not in FORMATS:
        raise SettingsError(f"--plot={str(path)!r} has no known format. End the name with {', '.join(FORMATS)}.")
    if not path.parent.is_dir():
        raise SettingsError(f"--plot={str(path)!r} is in a folder that does not exist. Create it, or name another.")
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise CodedError("--plot needs matplotlib. Run: pip install 'codedmr-spark[plot]'") from error


@contextmanager
def figure(path: Path, panels: int = 1, title: str = "") -> Iterator[list["Axes"]]:
    """Yield `panels` axes to draw on, and write the file when the block ends. Four or more go two to a row."""
    check_plot(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    columns = panels if panels < 4 else 2
    rows = -(-panels // columns)
    with rc_context(_STYLE):
        canvas = Figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows), layout="constrained")
        if title:
            canvas.suptitle(title, fontsize=11)
        yield [canvas.add_subplot(rows, columns, panel + 1) for panel in range(panels)]
        try:
            canvas.savefig(path, dpi=130, metadata={"Date": None} if path.suffix.lower() == ".svg" else None)
        except OSError as error:
            raise CodedError(f"Cannot write the plot to {path}: {error.strerror}. Name another file.") from error
