"""Self-contained HTML pages: one file, with no script and nothing to fetch."""

import base64
import functools
import os
from typing import TYPE_CHECKING, Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from covsel_dist._version import __version__
from covsel_dist.core.errors import CovselError
from covsel_dist.render.files import local_path, replacing
from covsel_dist.render.table import SUBSCRIPTED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS_PER_INCH = 105


def render(package: str, template: str, **context: Any) -> str:
    """Fill one of a package's `templates/`. Every value is escaped; a page needs a `title`."""
    return _environment(package).get_template(template).render(version=__version__, **context)


def embed(figure: "Figure", description: str) -> Markup:
    """An image element that holds the figure. The description is its alternative text.

    An image is a document of its own, so the ids and styles of a page's figures cannot clash.
    """
    from covsel_dist.render.style import as_svg

    image = as_svg(figure)
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches())
    return Markup(
        '<img src="data:image/svg+xml;base64,{}" width="{}" height="{}" alt="{}">'
    ).format(base64.b64encode(image).decode(), width, height, description)


def check_page_path(path: str | os.PathLike[str]) -> None:
    """Refuse to put a page in the place of another kind of file, such as the data."""
    target = local_path(path)
    if target.suffix.lower() not in (".html", ".htm") and os.path.isfile(target):
        raise CovselError(
            f"{path} exists and is not an HTML file, so it was left alone. "
            "Give a name that ends in .html."
        )


def write_page(path: str | os.PathLike[str], html: str) -> None:
    """Write a page, replacing only an HTML file."""
    check_page_path(path)
    with replacing(path) as stream:
        stream.write(html.encode(errors="replace"))


def _subscripted(label: object) -> object:
    found = SUBSCRIPTED.fullmatch(str(label))
    return Markup("{}<sub>{}</sub>").format(*found.groups()) if found else label


def _prose(text: str) -> Markup:
    return Markup(SUBSCRIPTED.sub(r"\1<sub>\2</sub>", str(escape(text))))


@functools.cache
def _environment(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("covsel_dist.render")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["set_name"] = _subscripted
    environment.filters["set_names"] = _prose
    return environment
