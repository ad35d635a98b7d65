"""The commands that read a store: summary, table, report, plot, describe, compare and export."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covsel_dist.core.errors import CovselError, listing

if TYPE_CHECKING:
    import xarray as xr

commands = typer.Typer()

Store = Annotated[str, typer.Argument(metavar="STORE", help="The folder of results.")]
Format = Annotated[
    str, typer.Option("--format", metavar="NAME", help="text, csv, json, markdown or latex.")
]
Globs = list[str] | None
Scenarios = Annotated[
    Globs, typer.Option("--scenario", metavar="GLOB", help="Only these scenarios; may be repeated.")
]
Methods = Annotated[Globs, typer.Option("--method", metavar="GLOB", help="Only these methods.")]
Sets = Annotated[Globs, typer.Option("--set", metavar="GLOB", help="Only these sets.")]
Estimators = Annotated[
    Globs, typer.Option("--estimator", metavar="GLOB", help="Only these estimators.")
]
Level = Annotated[
    float, typer.Option("--level", metavar="SHARE", help="The level of the intervals.")
]
Log = Annotated[bool, typer.Option("--log", help="Judge ratios by their logarithms.")]
Common = Annotated[
    bool,
    typer.Option(
        "--common", help="Count only the replicates in which every method and estimator succeeded."
    ),
]
ControlVariates = Annotated[
    bool,
    typer.Option(
        "--control-variates",
        help="Estimate bias, SD, MSE and RMSE with smaller Monte Carlo errors.",
    ),
]
Display = Annotated[
    Path | None,
    typer.Option(
        "--display",
        metavar="FILE",
        help="Take the labels and benchmarks from this file's [display].",
    ),
]
_ENDINGS = {
    ".tex": "latex",
    ".md": "markdown",
    ".txt": "text",
    ".html": "html",
    ".csv": "csv",
    ".json": "json",
}
_IMAGES = (".png", ".pdf", ".svg")


def _open(
    store: str,
    scenario: Globs,
    method: Globs,
    sets: Globs,
    estimator: Globs,
    display: Path | None = None,
) -> "xr.Dataset":
    from covsel_dist.performance.results import as_dataset, narrow

    dataset = as_dataset(store)
    if display is not None:
        from covsel_dist.reporting.labels import relabel

        dataset = relabel(dataset, display)
    return narrow(dataset, scenario=scenario, method=method, set=sets, estimator=estimator)


def _warn(text: str) -> None:
    from covsel_dist.render.table import printable

    print(f"Warning: {printable(text)}", file=sys.stderr)


@commands.command()
def summary(
    store: Store,
    table: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="selection, estimation, intervals, measures, overall, sizes, covariates, "
            "differences, ranking, extras, time, failures, warnings, curves, parameters, "
            "crossings or efficiency. By default the first two and the last.",
        ),
    ] = None,
    format: Format = "text",
    baseline: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="Paired differences from this method or estimator."),
    ] = None,
    measures: Annotated[
        list[str] | None,
        typer.Option("--measure", metavar="NAME", help="Show this measure; may be repeated."),
    ] = None,
    level: Level = 0.95,
    log: Log = False,
    common: Common = False,
    control_variates: ControlVariates = False,
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
    display: Display = None,
) -> None:
    """Print a study's tables, with Monte Carlo standard errors."""
    from covsel_dist.performance.results import Options
    from covsel_dist.reporting.summary import PAPER_TABLES, summary_text, table_of

    options = Options(level, log, common, control_variates)
    dataset = _open(store, scenario, method, sets, estimator, display)
    if table is None and baseline is not None:
        table = "differences"
    if table in (None, "estimation") and measures:
        table = table_of(dataset, measures)
    if table is None and format == "csv":
        table = "estimation"
        print("This is the estimation table; --table selection gives the other.", file=sys.stderr)
    tables = PAPER_TABLES if table is None else [table]
    print(summary_text(dataset, tables, format, baseline, measures or None, options, _warn), end="")


@commands.command("table")
def tabulate(
    store: Store,
    measures: Annotated[
        list[str] | None,
        typer.Option(
            "--measure", metavar="NAME", help="In this order. By default bias, rmse and coverage."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Such as table.tex; else standard output."
        ),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="text, markdown, latex, html, csv or json. By default, as FILE ends.",
        ),
    ] = None,
    rows: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="What runs down, from the outermost: factors, scenario, target, point, method, "
            "set, estimator or measure, with commas between.",
        ),
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="What runs across, likewise.")
    ] = None,
    bold: Annotated[
        list[str] | None,
        typer.Option(metavar="MEASURE", help="Mark the best in this measure only."),
    ] = None,
    no_bold: Annotated[bool, typer.Option("--no-bold", help="Mark none.")] = False,
    digits: Annotated[
        int | None, typer.Option(metavar="N", help="The decimals of all but percentages.")
    ] = None,
    no_mcse: Annotated[
        bool, typer.Option("--no-mcse", help="State only the largest Monte Carlo errors.")
    ] = False,
    level: Level = 0.95,
    log: Log = False,
    common: Common = False,
    control_variates: ControlVariates = False,
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
    display: Display = None,
) -> None:
    """Print a table for a manuscript: methods by scenarios, the best in bold."""
    from covsel_dist.performance.results import Options
    from covsel_dist.render.files import replacing
    from covsel_dist.reporting.manuscript import manuscript_table

    if not (format := format or _ENDINGS.get(output.suffix.lower() if output else ".txt")):
        raise CovselError(
            f"Cannot write {output}: the name must end in one of {listing(_ENDINGS)}."
        )
    options = Options(level, log, common, control_variates)
    table = manuscript_table(
        _open(store, scenario, method, sets, estimator, display),
        options,
        _warn,
        measures,
        format,
        rows=rows or (),
        columns=columns or (),
        bold=not no_bold and (bold or True),
        digits=digits,
        mcse=not no_mcse,
    )
    if output is None:
        print(table, end="")
        return
    with replacing(output) as stream:
        stream.write(str(table).encode())
    print(f"Wrote {output}.", file=sys.stderr)


@commands.command()
def report(
    store: Store,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.html", help="The page.")],
    level: Level = 0.95,
    log: Log = False,
    common: Common = False,
    control_variates: ControlVariates = False,
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
    display: Display = None,
) -> None:
    """Write a study's report as one self-contained HTML file."""
    from rich.console import Console
    from rich.progress import Progress

    from covsel_dist.performance.results import Options
    from covsel_dist.reporting.html import write_report

    options = Options(level, log, common, control_variates)
    dataset = _open(store, scenario, method, sets, estimator, display)
    console = Console(stderr=True)
    # A thread that refreshed the bar would keep the drawing to one core.
    bar = Progress(
        console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
    )
    with bar:
        task = bar.add_task("Drawing", total=1)
        write_report(
            dataset, output, options, lambda x: bar.update(task, completed=x, refresh=True)
        )
    print(f"Wrote {output}.", file=sys.stderr)


@commands.command()
def plot(
    store: Store,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    kind: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="estimation, selection, covariates, lollipop, nested-loop, zipper, box, curve or "
            "parameters.",
        ),
    ] = "estimation",
    measure: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For lollipop, nested-loop, curve and parameters: a measure, such as bias, rmse "
            "or coverage. For nested-loop also mse_ratio.",
        ),
    ] = None,
    level: Level = 0.95,
    log: Log = False,
    common: Common = False,
    control_variates: ControlVariates = False,
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
    display: Display = None,
) -> None:
    """Draw a study's results."""
    from covsel_dist.render.files import local_path, replacing

    if local_path(output).suffix.lower() not in _IMAGES:
        raise CovselError(f"Cannot draw {output}: the name must end in one of {listing(_IMAGES)}.")
    from covsel_dist.render.style import as_file
    from covsel_dist.reporting import plots

    dataset = _open(store, scenario, method, sets, estimator, display)
    with replacing(output) as stream:
        figure = plots.plot(
            dataset,
            kind,
            measure=measure,
            level=level,
            log=log,
            common=common,
            control_variates=control_variates,
        )
        image, lacking = as_file(figure, output.suffix[1:].lower())
        stream.write(image)
    if lacking:
        print(
            f"Warning: The font has no {lacking:.20}, so boxes stand in their place. Write an .svg "
            "file, whose text the viewer sets, or set font.family in a matplotlibrc file.",
            file=sys.stderr,
        )
    print(f"Wrote {output}.", file=sys.stderr)


@commands.command()
def describe(
    store: Store,
    format: Annotated[
        str, typer.Option("--format", metavar="NAME", help="markdown or latex.")
    ] = "markdown",
    level: Level = 0.95,
    log: Log = False,
    common: Common = False,
    control_variates: ControlVariates = False,
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
) -> None:
    """Describe a study's design for a paper, in the ADEMP form."""
    from covsel_dist.reporting import ademp

    dataset = _open(store, scenario, method, sets, estimator)
    print(
        ademp.describe(
            dataset,
            format=format,
            level=level,
            log=log,
            common=common,
            control_variates=control_variates,
        ),
        end="",
    )


@commands.command()
def compare(
    store: Store,
    table: Annotated[
        Path | None,
        typer.Argument(
            metavar="[TABLE.csv]",
            help="The published figures, long or wide. By default, those of the study 'paper'.",
        ),
    ] = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="How many the published figures rest on.")
    ] = None,
    measure: Annotated[
        str | None, typer.Option(metavar="NAME", help="That of figures whose headings name none.")
    ] = None,
    names: Annotated[
        list[str] | None,
        typer.Option(
            "--name", metavar="THEIRS=OURS", help="What the study calls a label; may be repeated."
        ),
    ] = None,
    misses: Annotated[
        bool, typer.Option("--misses", help="List only the comparable cells that disagree.")
    ] = False,
    format: Format = "text",
    level: Level = 0.95,
    log: Log = False,
    common: Common = False,
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
    display: Display = None,
) -> None:
    """Set results beside a published table, and say cell by cell whether they agree."""
    from covsel_dist.performance.results import Options
    from covsel_dist.reporting.comparison import Request, comparison

    request = Request(table, replicates, measure, dict(map(_name_pair, names or ())))
    dataset = _open(store, scenario, method, sets, estimator, display)
    print(
        comparison(dataset, request, Options(level, log, common), format, _warn, misses),
        end="",
    )


def _name_pair(text: str) -> tuple[str, str]:
    """Where a side has an = of its own, as in "n = 50", the one without spaces divides them."""
    parts = re.split(r"(?<! )=(?! )", text, maxsplit=1) if " = " in text else []
    theirs, *ours = parts if len(parts) == 2 else text.split("=", 1)
    if not (ours and theirs.strip()):
        raise CovselError(f"--name takes their label and ours, as in DR=aipw, not '{text:.60}'.")
    return theirs.strip(), ours[0].strip()


@commands.command()
def export(
    store: Store,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .csv or .csv.gz file; else standard output."
        ),
    ] = None,
    table: Annotated[
        str, typer.Option(metavar="NAME", help="estimates, sets or covariates.")
    ] = "estimates",
    scenario: Scenarios = None,
    method: Methods = None,
    sets: Sets = None,
    estimator: Estimators = None,
) -> None:
    """Write every replicate's results as a tidy CSV table."""
    from covsel_dist.reporting import export as tidy

    dataset = _open(store, scenario, method, sets, estimator)
    if output is None:
        sys.stdout.writelines(tidy.csv_pieces(dataset, table))
    else:
        tidy.export(dataset, output, table=table)
        print(f"Wrote {output}.", file=sys.stderr)
