"""An analysis as a self-contained report, and as the shorter display of a notebook."""

from typing import Any

from markupsafe import Markup

from covsel_dist.analysis.findings import Findings
from covsel_dist.analysis.report import manuscript
from covsel_dist.analysis.report.balance import observed, weightings
from covsel_dist.analysis.report.blocks import (
    Note,
    by_contrast,
    confidence_text,
    main_estimates,
    versus,
)
from covsel_dist.analysis.report.effects import answer
from covsel_dist.analysis.report.sections import sections, title
from covsel_dist.analysis.report.subgroups import by_column
from covsel_dist.render.page import embed, render

_MOST_ROWS = 200
# The answer leads, and what it rests on follows.
_FIRST = (
    "Adjusted outcomes",
    "Follow-up",
    "Subgroups",
    "Effects",
    "Unmeasured confounding",
    "What the estimate leans on",
    "Balance",
    "Overlap",
    "Selected sets",
)


def page(findings: Findings) -> str:
    """The whole report, with its plots inside."""
    figures = _figures(findings) if "estimates" in findings.data else {}
    return render(
        "covsel_dist.analysis.report", "analysis.html", figures=figures, **_context(findings)
    )


def fragment(findings: Findings) -> str:
    """The report without plots, for a notebook's cell."""
    return render("covsel_dist.analysis.report", "notebook.html", **_context(findings))


def _context(findings: Findings) -> dict[str, Any]:
    """What the templates are given."""
    parts: dict[str, list[Any]] = dict(sections(findings, _MOST_ROWS))
    if findings.notes:
        parts["How the table was read"].append(Note(" ".join(findings.notes)))
    if "estimates" in findings.data:
        parts["For the manuscript"] = [
            Note(part) if section.title == "References" and isinstance(part, str) else part
            for section in manuscript.contents(findings, _MOST_ROWS)
            for part in section.parts
        ]
    return {
        "title": title(findings.data),
        "source": findings.source,
        "answer": answer(findings),
        "warnings": findings.data["warnings"],
        "sections": {heading: parts[heading] for heading in _FIRST if heading in parts} | parts,
    }


def _figures(findings: Findings) -> dict[str, list[tuple[Markup, str]]]:
    """Images with their captions, by the section that they lead."""
    from covsel_dist.analysis.report import plots
    from covsel_dist.analysis.report.survival_plot import survival_curves

    data = findings.data
    label, diagnostics = data["recommended"]["set"], data["diagnostics"]
    balance = by_contrast(observed(data)["balance"])
    estimates = by_contrast(main_estimates(data))
    found: dict[str, list[tuple[Markup, str]]] = {"Effects": [], "Balance": [], "Overlap": []}
    for overlap in diagnostics["overlap"]:
        pair, treatment = versus(overlap), data["table"]["treatment"]["name"]
        which = f" of {pair}" if len(estimates) > 1 else ""
        cut = f" It shows the first {plots.MOST_TERMS} rows." * (
            len(balance[pair]) > plots.MOST_TERMS
        )
        drawn = {
            "Effects": (
                plots.forest(estimates[pair], data),
                f"Forest plot{which}: estimates with {confidence_text(data)} intervals.",
            ),
            "Balance": (
                plots.love(balance[pair], label, weightings(findings)),
                f"Love plot{which}: the shaded band is within 0.1 standard deviations.{cut}",
            ),
            "Overlap": (
                plots.overlap(overlap, treatment),
                f"Overlap plot{which}: the propensity scores behind Weighted, on {label}. Where "
                "one arm has rows and the other has none, the estimate extrapolates.",
            ),
        }
        for section, (figure, caption) in drawn.items():
            figure = plots.titled(figure, pair if which else None)
            found[section].append((embed(figure, caption), caption))
    for pair, groups in by_column(data).items():
        if any(row["estimate"] is not None for _, rows in groups for row in rows):
            whole = next(row for row in estimates[pair] if row["recommended"])
            figure = plots.titled(
                plots.subgroups(groups, whole, data), pair if len(estimates) > 1 else None
            )
            caption = (
                f"Forest plot of the subgroups: estimates with {confidence_text(data)} intervals. "
                "The dashed line is the estimate for all rows, and p is for a difference between "
                "the levels."
            )
            found.setdefault("Subgroups", []).append((embed(figure, caption), caption))
    for curves in data["survival"]["curves"] if "survival" in data else ():
        caption = (
            f"Survival curves, with pointwise {confidence_text(data)} bands. Dashed lines are the "
            "unadjusted Kaplan–Meier curves, and the numbers below are plain counts."
        )
        figure = plots.titled(survival_curves(curves, data), versus(curves) * (len(estimates) > 1))
        section = "Adjusted outcomes" if "adjusted" in curves else "Follow-up"
        found.setdefault(section, []).append((embed(figure, caption), caption))
    for one in data["sensitivity"]:
        figure, pair = plots.bounds(one), versus(one)
        caption = (
            "Sensitivity plot: the difference after the worst bias from a confounder of each "
            "strength. Beyond the thick line it could have no effect, or the opposite one."
        )
        figure = plots.titled(figure, pair if len(estimates) > 1 else None)
        found.setdefault("Unmeasured confounding", []).append((embed(figure, caption), caption))
    return found
