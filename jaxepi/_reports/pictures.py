"""Figures as images inside the page, cut into panels that can wrap on a narrow screen."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from matplotlib import image, pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

_DPI = 140
_PAGE_DPI = 90  # So that three panels fit side by side.


@dataclass(frozen=True)
class Image:
    """A PNG in base 64, its width on the page, and the words that stand in for it."""

    data: str
    width: int
    words: str


@dataclass(frozen=True)
class Picture:
    """A figure's panels, and the entries of its legend. A `wide` one shrinks only so far."""

    kind: ClassVar[str] = "picture"
    panels: Sequence[Image]
    legend: Sequence[Image]
    caption: str
    wide: bool


@dataclass(frozen=True)
class Drawing:
    """A picture that is yet to be drawn, which only the main thread may do."""

    draw: Callable[[], Figure]
    caption: str

    def picture(self) -> Picture:
        figure = self.draw()
        pyplot.close(figure)
        figure.set_dpi(_DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        if len(figure.axes) == 1 and not figure.axes[0].axison:  # a diagram
            rows, columns = np.nonzero((pixels[::-1, :, :3] < 255).any(2))
            inked = Bbox.from_extents(columns.min(), rows.min(), columns.max(), rows.max())
            return Picture([_cut(pixels, inked.padded(6), self.caption)], [], self.caption, True)
        panels = [_cut(pixels, box, words or self.caption) for box, words in _panels(figure)]
        legend = [_cut(pixels, box, words) for box, words in _legend(figure)]
        above = _plain(figure.get_suptitle())
        return Picture(panels, legend, self.caption + f" ({above})" * bool(above), False)


def _panels(figure: Figure) -> Iterator[tuple[Bbox, str]]:
    """Each panel's box and title. Panels in one row share a height, and in one column a width."""
    places = [(ax.get_position().bounds[:2], ax.get_tightbbox()) for ax in figure.axes]
    for ax, (corner, _) in zip(figure.axes, places, strict=True):
        column, row = (
            Bbox.union([box for at, box in places if box and abs(at[i] - corner[i]) < 1e-3])
            for i in (0, 1)
        )
        box = Bbox.from_extents(column.x0, row.y0, column.x1, row.y1)
        yield box.padded(3), _plain(ax.get_title("left") or ax.get_title())


def _legend(figure: Figure) -> Iterator[tuple[Bbox, str]]:
    for legend in figure.legends:
        for text in legend.get_texts():
            box, size = text.get_window_extent(), float(text.get_fontsize()) * _DPI / 72
            left = box.x0 - size * (legend.handlelength + legend.handletextpad)
            yield Bbox.from_extents(left, box.y0, box.x1, box.y1).padded(3), _plain(text.get_text())


def _plain(text: str) -> str:
    return " ".join(text.replace(r"\$", "$").split())


def _cut(pixels: Any, box: Bbox, words: str) -> Image:
    left, bottom, right, top = np.rint(box.extents).astype(int).clip(0)
    part, content = pixels[::-1][bottom:top, left:right][::-1], io.BytesIO()
    unsigned: dict[str, Any] = {"Software": None}
    image.imsave(content, np.ascontiguousarray(part), format="png", metadata=unsigned)
    data = base64.b64encode(content.getvalue()).decode()
    return Image(data, round(part.shape[1] * _PAGE_DPI / _DPI), words)
