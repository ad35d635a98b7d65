"""The flags that say how a user's table is read, for every command that reads one."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Words = list[str] | None
Text = str | None


def flag(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text)


_FORMATS = "A text, Excel, OpenDocument, Parquet, Feather, R, Stata, SPSS or SAS file."
Data = Annotated[Path, Argument(help=_FORMATS, metavar="DATA")]
Treatment = Annotated[str, flag("--treatment", "COL", "The treatment's column.")]
Outcome = Annotated[str, flag("--outcome", "COL", "The outcome's column.")]


def _table_flags(
    *,
    covariates: Annotated[
        Words,
        flag("--covariate", "COL", "Use only these: names, a,b,c or patterns such as 'x*'."),
    ] = None,
    exclude: Annotated[Words, flag("--exclude", "COL", "Leave these out.")] = None,
    force: Annotated[Words, flag("--force", "COL", "Keep these in every set.")] = None,
    interactions: Annotated[
        Words, flag("--interaction", "A:B", "Add an interaction as a candidate.")
    ] = None,
    continuous: Annotated[Words, flag("--continuous", "COL", "Take as measurements.")] = None,
    ordered: Annotated[
        Words, flag("--ordered", "COL", "Take as ordered; COL=low,mid,high gives the order.")
    ] = None,
    unordered: Annotated[Words, flag("--unordered", "COL", "Take as categories.")] = None,
    treated: Annotated[Words, flag("--treated", "LEVEL", "The treated level.")] = None,
    control: Annotated[Words, flag("--control", "LEVEL", "The control level.")] = None,
    event: Annotated[
        Words, flag("--event", "LEVEL", "The outcome that counts as 1, or the status.")
    ] = None,
    status: Annotated[
        Text, flag("--status", "COL", "If the outcome is a censored time: who had the event.")
    ] = None,
    na: Annotated[Words, flag("--na", "[COL=]VALUE", "A further value that means missing.")] = None,
    not_na: Annotated[
        Words, flag("--not-na", "[COL=]VALUE", "A level that only looks missing, such as NA.")
    ] = None,
    missing: Annotated[
        str, flag("--missing", "drop|fill", "Drop rows that lack a covariate, or fill it in.")
    ] = "drop",
    sheet: Annotated[
        Text, flag("--sheet", "NAME", "The sheet, the R data frame, or the file in an archive.")
    ] = None,
    encoding: Annotated[Text, flag("--encoding", "NAME", "Such as cp1251.")] = None,
    separator: Annotated[Text, flag("--separator", "CHAR", "Between the fields.")] = None,
    decimal: Annotated[Text, flag("--decimal", ".|,", "The decimal mark.")] = None,
) -> None:
    """One for each key of `TableOptions`."""


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put those flags in the place of a command's keyword `options`, which gets the ones given."""
    flags = inspect.signature(_table_flags).parameters
    parameters = [
        parameter
        for own in inspect.signature(command).parameters.values()
        for parameter in (flags.values() if own.name == "options" else [own])
    ]

    @wraps(command)
    def with_flags(**given: Any) -> None:
        options = {key: value for key in flags if (value := given.pop(key))}
        command(**given, options=options)

    return with_signature(with_flags, parameters)


def with_signature(
    function: Callable[..., None], parameters: list[inspect.Parameter]
) -> Callable[..., None]:
    """Typer reads a command's options from its signature."""
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function
