"""Tables and documents as LaTeX."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from covsel_dist.render.table import (
    MISSING,
    SUBSCRIPTED,
    Panel,
    Section,
    Sheet,
    TableEntry,
    printable,
)

NEEDS = r"% Needs \usepackage{booktabs,longtable}."
# A longtable that is wider than the text overhangs both margins alike.
OVERHANG = r"\setlength{\LTleft}{-10cm plus 1fill}\setlength{\LTright}{\LTleft}"
_SPECIAL = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After \\ or a rule, these would be read as that command's argument.
    "[": "{[}",
    "*": "{*}",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_SPECIAL |= {chr(k): f"$\\{name}$" for k, name in enumerate(_GREEK.split(), 0x3B1) if name != "-"}
_SPECIAL |= {"≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "×": r"$\times$"}
_SPECIAL |= {"∞": r"$\infty$", "√": r"$\surd$", "≈": r"$\approx$", "≠": r"$\ne$"}
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SPECIAL |= {x: f"$\\{name}$" for x, name in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS.split(), strict=True)}
_SPECIAL |= {x: rf"\textsubscript{{{k}}}" for k, x in enumerate("₀₁₂₃₄₅₆₇₈₉")}


def as_latex(sheets: Sequence[Sheet]) -> str:
    """One `longtable` for each scenario, so that any number of them and of lines can be set."""
    lines = [NEEDS]
    for sheet in sheets:
        if not sheet.panels:
            lines += ["", f"% {sheet.title}: {sheet.if_empty}"]
        for number, panel in enumerate(sheet.panels):
            caption = f"{sheet.title}, {panel.title}." + ("" if number else f" {sheet.caption}")
            lines += ["", *_longtable(panel, " ".join([caption, *panel.notes]))]
    return "\n".join(lines) + "\n"


def latex_document(title: str, sections: Sequence[Section]) -> str:
    """A section of a paper, without a preamble."""
    lines = [NEEDS, "", rf"\section{{{_latex(title)}}}"]
    for section in sections:
        lines += ["", rf"\subsection{{{_latex(section.title)}}}"]
        for part in section.parts:
            if isinstance(part, str):
                lines += ["", prose(part)]
            else:
                lines += ["", *_longtable(part, " ".join([f"{part.title}.", *part.notes]))]
    return "\n".join(lines) + "\n"


def _longtable(panel: Panel, caption: str) -> Iterator[str]:
    def row(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    share = {1: 0.9, 2: 0.6, 3: 0.6}.get(len(panel.stubs) + len(panel.columns), 0.45)
    wrapped = rf"p{{{share}\linewidth}}"
    sides = "".join(wrapped if column.words else "r" for column in panel.columns)
    head, first, rules = [r"\toprule"], len(panel.stubs) + 1, ""
    if groups := panel.groups():
        spans = [rf"\multicolumn{{{span}}}{{c}}{{{_latex(group)}}}" for group, span in groups]
        for group, span in groups:
            rules += rf"\cmidrule(lr){{{first}-{first + span - 1}}}" if group else ""
            first += span
        head += [row([""] * len(panel.stubs) + spans), rules]
    head += [row([*map(_latex, [*panel.stubs, *(c.heading for c in panel.columns)])]), r"\midrule"]
    crowded = len(panel.stubs) + len(panel.columns) > 11
    yield rf"\begingroup\{'scriptsize' if crowded else 'small'}"
    yield rf"\setlength{{\tabcolsep}}{{{3 if crowded else 5}pt}}"
    yield OVERHANG
    yield rf"\begin{{longtable}}{{{'l' * len(panel.stubs)}{sides}}}"
    yield rf"\caption{{{_latex(caption)}}} \\"
    yield from [*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
    beneath = len(panel.columns) > 4
    for labels, entries in panel.shown():
        cells = [
            _latex(entry.value)
            if column.words
            else number(entry.value) + ("" if beneath else f" {_error(entry)}".rstrip())
            for entry, column in zip(entries, panel.columns, strict=True)
        ]
        if beneath and any(entry.error for entry in entries):
            yield row([*map(prose, labels), *cells]) + "*"
            yield row([""] * len(labels) + [_error(entry) for entry in entries])
        else:
            yield row([*map(prose, labels), *cells])
    yield from [r"\end{longtable}", r"\endgroup"]


def prose(text: str) -> str:
    """With the sets that it names in mathematics."""
    cuts = [0, *(end for found in SUBSCRIPTED.finditer(text) for end in found.span()), len(text)]
    return "".join(_latex(text[start:stop]) for start, stop in pairwise(cuts))


def _latex(text: str) -> str:
    if found := SUBSCRIPTED.fullmatch(text):
        return f"${found[1]}_{{{found[2]}}}$"
    if text in ("X", "Q", "Z", "S"):
        return f"${text}$"
    return re.sub("-(?=-)", "-{}", printable(text).translate(str.maketrans(_SPECIAL)))


def number(text: str) -> str:
    """A rounded figure, with a real minus sign and power of ten."""
    if text == MISSING:
        return "--"
    return re.sub(r"e(-?\d+)$", r"$\\times10^{\1}$", re.sub("^-", "$-$", _latex(text)))


def _error(entry: TableEntry) -> str:
    return f"({number(entry.error)})" if entry.error else ""
