"""Figures in a page, as a browser shows them."""

import io
import warnings
from xml.etree import ElementTree

import numpy as np
from PIL import Image, ImageFilter
from support.browser import opened

from covsel_dist.render.page import embed
from covsel_dist.render.style import as_file, as_svg, new_figure, plain, set_name, styled, with_set


@styled()
def varied(marker):
    figure = new_figure(6, 4)
    left, right = figure.subplots(1, 2)
    left.plot([0, 1, np.nan, 2, 3, 4], [1, 3, 0, 2, 1, 1e30], marker, label=set_name("X_T"))
    left.hlines([1, 2], 0, 3, linewidth=4, rasterized=True)
    left.set(ylim=(0, 4), ylabel="Turned", title=with_set("before ", "Q_0", " after"))
    right.pcolormesh(np.arange(12).reshape(3, 4), edgecolor="white")
    figure.legend(loc="outside upper center")
    return figure


def blurred(png):
    """The blur forgives a pixel's shift, but not a mark or a word that is lost or out of place."""
    image = Image.open(io.BytesIO(png)).convert("RGB").resize((630, 420), Image.Resampling.BOX)
    return np.array(image.filter(ImageFilter.GaussianBlur(4)), dtype=float)


def test_each_figure_of_a_page_looks_as_it_does_alone(tmp_path):
    figures = [varied("o--"), varied("rs-")]
    images = "".join(f"<div>{embed(figure, 'A figure')}</div>" for figure in figures)
    (tmp_path / "page.html").write_text(f"<!DOCTYPE html>{images}")
    with opened(tmp_path / "page.html") as page:
        shown = [one.screenshot() for one in page.locator("img").all()]
    for figure, png in zip(figures, shown, strict=True):
        assert abs(blurred(png) - blurred(as_file(figure, "png")[0])).max() < 30


def test_a_users_words_stay_words():
    words = "</text><script>$5 & $6 年齢"
    figure = new_figure(4, 2)
    figure.subplots().set(title=plain(words), xlabel=with_set(f"{words} ", "X_0"))
    with warnings.catch_warnings(action="error"):
        image, (_, lacking) = as_svg(figure), as_file(figure, "png")
    found = {one.text for one in ElementTree.fromstring(image).iterfind(".//{*}text")}
    assert {words, f"{words} X_0"} <= found
    assert lacking == "年齢"
