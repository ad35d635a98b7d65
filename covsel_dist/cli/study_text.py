"""What `check`, `status` and `replay` print."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len
from rich.filesize import decimal

from covsel_dist.core.errors import counted, listing
from covsel_dist.core.targets import WHERE
from covsel_dist.engine.progress import duration
from covsel_dist.numerics.threads import available_cores

if TYPE_CHECKING:
    import pandas as pd

    from covsel_dist.engine.replay import Replay
    from covsel_dist.store.manifest import Manifest
    from covsel_dist.store.status import Failures

_ONLY_IF_ANY = ("damaged", "with_warnings")


def check_text(table: pd.DataFrame) -> str:
    attrs, table = table.attrs, table.copy()
    table.attrs = {}  # pandas would copy them for each row
    truths = [name for name in table.columns if f"{name}_se" in table.columns]
    own = [name for name in truths if name in attrs["targets"] or ":" in name or WHERE in name]
    effects = [name for name in truths if name not in own]
    shares = [name for name in table.columns if name.startswith("share_")]
    header = [
        "scenario",
        "n",
        "covariates",
        *(_effect_heading(name) for name in effects),
        "treated",
        "poor overlap",
    ]
    rows = []
    targets: dict[str, list[str]] = {}
    for label, row in table.iterrows():
        treated = [_percent(row[name]) for name in shares[1:] if not math.isnan(row[name])]
        rows.append(
            [str(label), f"{row['n']:,.0f}", f"{row['covariates']:,.0f}"]
            + [_effect(row[name], row[f"{name}_se"]) for name in effects]
            + [" / ".join(treated), _percent(row["poor_overlap"])]
        )
        sets = {str(name): value for name, value in row.items() if isinstance(value, tuple)}
        targets.setdefault("\n".join(_set_lines(sets)), []).append(str(label))
    lines = [attrs["title"], ""] * bool(attrs["title"]) + _columns(header, rows)
    values = [
        [str(label), name, _effect(row[name], row[f"{name}_se"])]
        for label, row in table.iterrows()
        for name in own
        if not math.isnan(row[name])
    ]
    lines += ["", *_columns(["scenario", "target", "true value"], values, texts=2)] if own else []
    lines += ["", "A true effect's standard error is in brackets; without one it is exact."] * bool(
        truths
    )
    own_truth = "Where each replicate has a true value of its own, this is their mean."
    lines += [own_truth] * attrs["truth_by_replicate"]
    lines += ["Poor overlap is the share whose chance of some treatment is under 5%."]
    for sets_text, labels in targets.items():
        whose = "every scenario" if len(labels) == len(table) else ", ".join(labels)
        unknown = "  Unknown: state them under [truth]."
        lines += ["", *_wrap(f"Target sets of {whose}"), sets_text or unknown]
    lines += _bound_lines(attrs["bounds"])
    lines += ["", *_wrap(f"Methods: {', '.join(['none', *attrs['methods']])}")]
    lines += _wrap(f"Estimators: {', '.join(attrs['estimators']) or '-'}")
    if attrs["measures"]:
        lines += _wrap(f"Measures: {', '.join(attrs['measures'])}")
    cost = f"About {decimal(int(table['bytes'].sum()))} on disk"
    if not math.isnan(seconds := table["seconds"].sum(skipna=False)):
        cores = available_cores()
        cost += f", and {duration(seconds)} on one core"
        cost += f" or {duration(seconds / cores)} on the {cores} here" * (cores > 1)
    fewest, most = table["replicates"].min(), table["replicates"].max()
    each = f"{fewest:,} to " * bool(fewest < most) + counted(most, "replicate")
    size = f"{counted(len(table), 'scenario')} of {each}"
    return "\n".join([*lines, f"{size}. {cost}.", ""])


def _bound_lines(records: list[dict[str, Any]]) -> list[str]:
    """A table of the efficiency bounds, one of any limiting biases, and why some are not there."""
    known = [record for record in records if not math.isnan(record["bound"])]
    lines = []
    if known:
        lines += ["", "Efficiency bounds: the least SD of a regular estimator on each set"]
        lines += _by_set(records, known, _bound)
    if biased := [x for x in known if x["limiting_bias"] != 0 and x["bound"] < math.inf]:
        lines += ["", "The bias that remains in the limit, after adjusting for each set"]
        lines += _by_set(
            records, biased, lambda x: _effect(x["limiting_bias"], x["limiting_bias_se"])
        )
    elif any(record["bound"] < math.inf for record in known):
        lines.append("Where it is finite, adjusting for the set leaves no bias in the limit.")
    reasons: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for record in (record for record in records if record["reason"]):
        reasons.setdefault((_bound(record), record["reason"]), []).append(record)
    lines += [""] * bool(reasons and not known)
    for (state, reason), own in reasons.items():
        where = ""
        for key, word in (("effect", "for"), ("set", "on"), ("scenario", "in")):
            some = dict.fromkeys(record[key] for record in own)
            where += f" {word} {listing(some, 4)}" * any(x[key] not in some for x in records)
        lines += _wrap(f"The efficiency bound is {state}{where}: {reason}.")
    return lines


def _by_set(
    records: list[dict[str, Any]], wanted: list[dict[str, Any]], show: Callable[[Any], str]
) -> list[str]:
    """A line for each scenario and effect that has one of the wanted records."""
    keys = ["scenario", *["effect"] * (len({record["effect"] for record in records}) > 1)]
    rows: dict[tuple[str, ...], dict[str, str]] = {tuple(x[k] for k in keys): {} for x in wanted}
    for record in records:
        rows.get(tuple(record[key] for key in keys), {})[record["set"]] = show(record)
    sets = list(dict.fromkeys(label for row in rows.values() for label in row))
    cells = ([*names, *(row.get(label, "-") for label in sets)] for names, row in rows.items())
    return _columns([*keys, *sets], cells, len(keys))


def _bound(record: dict[str, Any]) -> str:
    sd, error = record["bound"], record["bound_se"]
    if not math.isfinite(sd):
        return "unknown" if math.isnan(sd) else "infinite"
    return _effect(sd, error) if error > 0.005 * sd else f"{sd:#.3g}".rstrip(".")


def status_text(table: pd.DataFrame, failures: Failures, manifest: Manifest) -> str:
    totals = table.sum()
    shown = [name for name in table.columns if name not in _ONLY_IF_ANY or totals[name]]
    rows = [[str(label), *(f"{row[name]:,}" for name in shown)] for label, row in table.iterrows()]
    part = f", {manifest.part}" if manifest.part else ""
    lines = [f"{manifest.title or manifest.study_name} (seed {manifest.seed}{part})", ""]
    lines += _columns(["scenario", *(name.replace("_", " ") for name in shown)], rows)
    lines += [
        "",
        f"{totals['finished']:,} of {counted(totals['replicates'], 'replicate')} finished.",
    ]
    if totals["damaged"]:
        lines.append("Some chunks are damaged. Running the study again recomputes them.")
    for heading, tally in (("Failures", failures), ("Warnings", failures.warnings)):
        if tally.counts:
            lines += ["", heading, *(f"  {line}" for line in tally.lines(20))]
    return "\n".join([*lines, ""])


def replay_text(result: Replay) -> str:
    lines = []
    for method, sets in result.sets.items():
        lines += [f"Sets selected by {method}", *_set_lines(sets), ""]
    table = result.estimates
    numbers = ["se", "stored", *["lower", "upper"] * bool(table["lower"].notna().any())]
    numbers += [name for name in ("p_value", "pehe") if name in table]
    header = ["method", "set", "estimator", "estimate", *numbers]
    rows = [
        [row["method"], row["set"], row["estimator"]]
        + ["failed" if row["error"] else _number(row["estimate"])]
        + [_number(row[name]) for name in numbers]
        for _, row in table.iterrows()
    ]
    if rows:
        lines += _columns(header, rows, texts=3)
    if result.scores is not None:
        names = ["method", "set", "estimator", "measure"]
        rows = [
            [
                *row[names],
                "failed" if row["error"] else _number(row["score"]),
                _number(row["stored"]),
            ]
            for _, row in result.scores.iterrows()
        ]
        lines += ["", *_columns([*names, "score", "stored"], rows, texts=4)]
    if result.errors or result.warnings:
        counts = counted(len(result.errors), "failure"), counted(len(result.warnings), "warning")
        lines += ["", " and ".join(counts) + "."]
    return "\n".join([*lines, ""])


def _effect_heading(name: str) -> str:
    estimand, *rest = name.split()
    return " ".join(["true", estimand.upper(), *rest]).replace("_", " ")


def _set_lines(sets: dict[str, tuple[str, ...]]) -> list[str]:
    return [
        line
        for label, members in sets.items()
        if re.fullmatch(r"X_T|[QXZ]_\d|S", label)
        for line in _wrap(", ".join(members) or "(empty)", f"  {label:3}  ", " " * 7)
    ]


def _wrap(text: str, first: str = "", rest: str = "  ") -> list[str]:
    return textwrap.wrap(
        text, 80, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _columns(header: list[str], rows: Iterable[Sequence[str]], texts: int = 1) -> list[str]:
    """The first `texts` columns are set to the left, and the numbers after them to the right."""
    table = [header, *rows]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [
            c + p if k < texts else p + c for k, (c, p) in enumerate(zip(row, pads, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines


def _effect(value: float, se: float) -> str:
    if not se > 0:
        return _number(value)
    digits = max(0, -math.floor(math.log10(se)))
    return f"{value:.{digits}f} ({se:.{digits}f})"


def _number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.6g}"


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.0%}"
