"""A Markdown extension that turns formulas into MathML, so that a page fetches nothing."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# What the extension arithmatex makes of $...$ and $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
# The converter sets no space after a function's name, as in "ln p".
_FUNCTION = re.compile(r"(<mi>(?:ln|log|exp)</mi>)(?=<(?!mo))")
_CODE = re.compile(r"<code\b.*?</code>", re.DOTALL)


def _mathml(match: re.Match[str]) -> str:
    tag, formula = match[1], html.unescape(match[2])
    made = convert(formula, display="block" if tag == "div" else "inline")
    # The converter passes on a command that it does not know.
    if unknown := re.search(r">(\\[A-Za-z]+)<", made):
        raise ValueError(f"{unknown[1]} is not understood in {formula}")
    made = _FUNCTION.sub(r'\1<mspace width="0.167em"></mspace>', made)
    return f'<{tag} class="formula">{made}</{tag}>'


class _Typesetter(Postprocessor):
    def run(self, text: str) -> str:
        text = _FORMULA.sub(_mathml, text)
        if stray := re.search(r"\$\$.{0,60}", _CODE.sub("", text), re.DOTALL):
            raise ValueError(f"A $$ formula needs a blank line before and after it: {stray[0]}")
        return text


class Formulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Typesetter(md), "formulas", priority=0)  # the last to run
