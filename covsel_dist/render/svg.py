"""A figure as a small SVG, for a page that holds a hundred of them.

Matplotlib's own writer draws every letter as a shape, states the style of every element, and lays a
figure out twice. This one leaves letters to the browser, and takes a seventh of the space and half
the time. It knows paths and text, which is all that our figures have.
"""

import functools
import math
import re
from itertools import groupby
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.path import Path

_UNITS = 10  # to a point, so that whole numbers are precise enough
_FONTS = "'DejaVu Sans',Verdana,sans-serif"  # we measure the first, and the second is as wide
_SUBSCRIPTED = re.compile(r"\$\\mathregular\{(\w+)_\{(\w+)\}\}\$")  # as `style.set_name` writes
_SMALL = 0.7  # the size of a subscript
_ASCENT, _DESCENT = 0.76, 0.21
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
_CURVES = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


def as_svg(figure: Figure) -> str:
    figure.set_dpi(72)
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():  # Matplotlib would measure the ticks to find it a place
                axis.set_label_coords(0.5, 0.5)
    canvas = _Canvas(figure)
    figure.draw(canvas.renderer)
    return canvas.renderer.document()


class _Canvas(FigureCanvasBase):
    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self.renderer = _Renderer(*figure.bbox.size)

    def get_renderer(self) -> "_Renderer":
        return self.renderer


class _Renderer(RendererBase):
    def __init__(self, width: float, height: float) -> None:
        super().__init__()
        self._width, self._height = width, height
        self._elements: list[tuple[str, str, str]] = []  # clipping box, style, and path or element

    def document(self) -> str:
        styles: dict[str, int] = {}
        parts = []
        for k, (box, clipped) in enumerate(groupby(self._elements, lambda one: one[0])):
            if box:
                parts.append(f'<clipPath id="c{k}"><path d="{box}"/></clipPath>')
                parts.append(f'<g clip-path="url(#c{k})">')
            for style, alike in groupby(clipped, lambda one: one[1]):
                name = f'class="s{styles.setdefault(style, len(styles))}"'
                bodies = [one[2] for one in alike]
                if bodies[0].startswith("<"):
                    parts += [f"<g {name}>", *bodies, "</g>"]
                elif style.startswith("fill:none") and "opacity" not in style:
                    parts.append(f'<path {name} d="{"".join(bodies)}"/>')
                else:  # in one path, shapes that overlap would not paint over each other
                    parts += [f'<path {name} d="{body}"/>' for body in bodies]
            parts.append("</g>" * bool(box))
        rules = "".join(f".s{k}{{{style}}}" for style, k in styles.items())
        width, height = round(self._width * _UNITS), round(self._height * _UNITS)
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
            f'font-family="{_FONTS}" stroke-linejoin="round"><style>{rules}'
            f"tspan{{font-size:{_SMALL}em}}</style>{''.join(parts)}</svg>"
        )

    def draw_path(self, gc: Any, path: Path, transform: Any, rgbFace: Any = None) -> None:
        style = [_paint("fill", rgbFace, gc)]
        if gc.get_linewidth() > 0 and gc.get_rgb()[3] > 0:
            style += [_paint("stroke", gc.get_rgb(), gc)]
            style += [f"stroke-width:{gc.get_linewidth() * _UNITS:.3g}"]
            style += ["stroke-linecap:square"] * (gc.get_capstyle() == "projecting")
            if (dashes := gc.get_dashes()[1]) is not None:
                style += [f"stroke-dasharray:{' '.join(f'{d * _UNITS:.0f}' for d in dashes)}"]
        # A line to a wild value is cut short, since a browser's coordinates are not unlimited.
        page = (0, 0, self._width, self._height) if rgbFace is None else None
        segments = path.iter_segments(transform, clip=page, simplify=False)
        if style != ["fill:none"] and (outline := self._outline(segments)):
            box = gc.get_clip_rectangle()
            corners = "" if box is None else "M{} {}H{}V{}H{}z".format(*self._box(*box.extents))
            self._elements.append((corners, ";".join(style), outline))

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        if ismath and _is_formula(s):
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        # Held by the side that is aligned, a text stays in place in a font of another width.
        anchor, share = _ANCHORS[mtext.get_ha() if mtext and not angle else "center"]
        along = share * self.get_text_width_height_descent(s, prop, ismath)[0]
        turn = math.radians(angle)
        x, y = (round(v * _UNITS) for v in (x + along * math.cos(turn), y - along * math.sin(turn)))
        style = f"font-size:{prop.get_size_in_points() * _UNITS:.3g}px;text-anchor:{anchor};"
        style += "font-weight:bold;" * _is_bold(prop) + _paint("fill", gc.get_rgb(), gc)
        words = escape(s)
        if ismath:  # otherwise Matplotlib has already undone the escaping of dollars
            # Firefox has no baseline-shift, so an empty step brings the line back up.
            lowered = r'\1<tspan dy=".25em">\2</tspan><tspan dy="-.25em">&#8203;</tspan>'
            words = _SUBSCRIPTED.sub(lowered, words).replace(r"\$", "$")
        turned = f' transform="rotate({-angle:g} {x} {y})"' * bool(angle)
        self._elements.append(("", style, f'<text x="{x}" y="{y}"{turned}>{words}</text>'))

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: Any
    ) -> tuple[float, float, float]:
        if ismath and _is_formula(s):
            return super().get_text_width_height_descent(s, prop, ismath)
        size, bold = prop.get_size_in_points(), _is_bold(prop)
        pieces = _SUBSCRIPTED.split(s) if ismath else [s]
        width = sum(
            _advance(letter, bold) * (_SMALL if k % 3 == 2 else 1)
            for k, piece in enumerate(pieces)
            for letter in (piece.replace(r"\$", "$") if ismath else piece)
        )
        return size * width, size * (_ASCENT + _DESCENT), size * _DESCENT

    def get_canvas_width_height(self) -> tuple[float, float]:
        return self._width, self._height

    def _box(self, left: float, low: float, right: float, high: float) -> list[int]:
        edges = left, self._height - high, right, self._height - low, left
        return [round(edge * _UNITS) for edge in edges]

    def _outline(self, segments: Any) -> str:
        """After its first point it goes by differences, which are short."""
        steps, at, start = [], (0, 0), (0, 0)
        for vertices, code in segments:
            if code == Path.CLOSEPOLY:
                steps.append("z")
                at = start
                continue
            numbers = np.clip(vertices, -1e6, 1e6).tolist() if code != Path.STOP else []
            points = [
                (round(x * _UNITS), round((self._height - y) * _UNITS))
                for x, y in zip(numbers[::2], numbers[1::2], strict=True)
            ]
            letter, moves = _CURVES[code], [(x - at[0], y - at[1]) for x, y in points]
            if letter == "M":
                steps.append("M{} {}".format(*(start := points[0])))
            elif letter == "L" and 0 in moves[0]:
                steps.append(f"v{moves[0][1]}" if moves[0][1] else f"h{moves[0][0]}")
            else:
                steps.append(letter.lower() + " ".join(f"{x} {y}" for x, y in moves))
            at = points[-1]
        return "".join(steps).replace(" -", "-")


def _paint(part: str, color: Any, gc: Any) -> str:
    if color is None:
        return f"{part}:none"
    alpha = gc.get_alpha() if gc.get_forced_alpha() or len(color) < 4 else color[3]
    code = bytes(round(255 * value) for value in color[:3]).hex()
    return f"{part}:#{code}" + f";{part}-opacity:{alpha:.2g}" * bool(alpha < 1)


def _is_formula(text: str) -> bool:
    """Whether it has more mathematics than a set's subscript. Matplotlib draws that as shapes."""
    return "$" in _SUBSCRIPTED.sub("", text).replace(r"\$", "")


def _is_bold(prop: FontProperties) -> bool:
    return prop.get_weight() in ("bold", 700)


@functools.cache
def _advance(letter: str, bold: bool) -> float:
    """Its width in ems. A letter that our font lacks is likely to be a square one."""
    font = get_font(
        findfont(FontProperties(family=["DejaVu Sans"], weight="bold" if bold else "normal"))
    )
    if not font.get_char_index(ord(letter)):
        return 1.0
    font.set_size(100, 72)
    return font.load_char(ord(letter)).linearHoriAdvance / 2**16 / 100
