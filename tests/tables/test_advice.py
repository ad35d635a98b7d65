"""Each suggestion in a message is followed to the letter, in Python and on the command line."""

import ast
import re
import shlex
import zipfile
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import typer
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.cli.table_options import with_table_options
from covsel_dist.core.errors import CovselError, on_command_line, option

FRAME = cohort()
K = np.arange(120)
STEPS = K**2 % 47
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(9 * STEPS, "D")
TREATED = FRAME["treated"] == 1
NAME = "it's a=b"  # has to be quoted in a shell


def said(data, **options):
    try:
        table = read(data, **options)
    except CovselError as error:
        return str(error)
    return " ".join([*table.warnings, *table.notes])


def from_flags(words):
    app, found = typer.Typer(), {}

    @with_table_options
    def command(*, options: dict, cluster: str | None = None) -> None:
        found.update(options, cluster=cluster)

    app.command()(command)
    app(words, standalone_mode=False)
    return {key: value for key, value in found.items() if value not in ("drop", None)}


@pytest.fixture(params=["python", "command line"])
def follow(request):
    """Read again with the options that the messages spell out for these keywords."""

    def in_python(text, keyword):
        assert "--" not in text
        value = re.search(rf"""\b{keyword}=(\{{.*?\}}|\[.*?\]|'[^']*'|"[^"]*")""", text)[1]
        return {keyword: ast.literal_eval(value)}

    def as_flags(text, keyword):
        word = r"""(?:'[^']*'|"[^"]*")+|[^ ]+?(?=[.,;:]?(?: |$))"""
        return from_flags(shlex.split(re.search(rf"( {option(keyword)} (?:{word}))+", text)[0]))

    def follow(data, keywords, **options):
        with nullcontext() if request.param == "python" else on_command_line():
            text = said(data, **options)
            for keyword in keywords.split():
                options |= (in_python if request.param == "python" else as_flags)(text, keyword)
            return read(data, **options)

    return follow


def more(cells):
    return FRAME.assign(**{NAME: cells})


def first(name, *cells, frame=FRAME):
    return frame.assign(**{name: [*cells, *frame[name][len(cells) :]]})


GAPS = first("age", *[None] * 30)
DUMMIES = pd.get_dummies(FRAME.assign(w=np.where(TREATED, K % 2, 2 + K % 2)), columns=["w"])
COLUMNS = {
    "a running number": (more(K[::-1] * 7 % 120), "continuous", None),
    "dates": (more(DAYS), "continuous", more(18262 + 9 * STEPS)),
    "free text": (FRAME.assign(notes=[*"abc"] * 40), "unordered", None),
    "many levels": (more([f"w{k % 40}" for k in K]), "unordered", None),
    "a stray word": (first("age", "<20", "old"), "na", FRAME[2:]),
    "a stray word, left out": (first("age", "<20"), "exclude", FRAME.drop(columns="age")),
    "a stray word as a level": (first("smoker", "O"), "unordered", None),
    "a stray word in the outcome": (first("score", "n.s."), "na", FRAME[1:]),
    "infinity": (first("income", -np.inf), "na", FRAME[1:]),
    "infinity as text": (first("income", "Infinity"), "na", FRAME[1:]),
    "a huge number": (first("income", "1.7976931348623157e300"), "na", FRAME[1:]),
    "a code": (first(NAME, -9, frame=more(STEPS)), "na", more(STEPS)[1:]),
    "perhaps dates": (more(40_000 + STEPS), "exclude", FRAME),
    "perhaps days": (FRAME.assign(visit_2_x=3100 + 400 * STEPS), "exclude", FRAME),
    "perhaps an identifier": (FRAME.assign(lab_number=K**3), "exclude", FRAME),
    "a level in one arm": (first("city", "Lund, S"), "na", FRAME[1:]),
    "separation": (more(TREATED * (1 + STEPS)), "exclude", FRAME),
    "separation by dummies": (DUMMIES, "exclude", FRAME),
    "a leak": (more(np.log(FRAME["score"])), "exclude", FRAME),
    "many rows dropped": (GAPS, "exclude", FRAME.drop(columns="age")),
    "a stray arm": (first("treated", 7), "na", FRAME[1:]),
    "two columns of one name": (pd.concat([more(K), more(STEPS)[NAME]], axis=1), "exclude", FRAME),
    "arms in doubt": (FRAME.assign(treated=np.where(TREATED, "b b", "a")), "treated", FRAME),
    "arms by convention": (FRAME.assign(treated=2 - FRAME["treated"]), "treated", FRAME),
}


@pytest.mark.parametrize(("frame", "keyword", "expected"), COLUMNS.values(), ids=COLUMNS)
def test_columns(follow, frame, keyword, expected):
    assert_reads_as(follow(frame, keyword), frame if expected is None else expected)


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (K % 4, "ordered"),
        (K % 4, "continuous"),
        (K % 13, "unordered"),
        (pd.Categorical(np.arange(2400) % 600 / 2), "continuous"),
    ],
)
def test_kinds(follow, cells, kind):
    table = follow(cohort(len(cells)).assign(**{NAME: cells}), kind)
    assert table.describe()["kinds"][NAME] == kind


def test_codes_spelt_as_numbers(follow, tmp_path):
    frame = more([f"1.{1 + k % 20}" for k in K])
    frame.to_csv(tmp_path / "data.csv", index=False)
    assert_reads_as(follow(tmp_path / "data.csv", "unordered"), frame)


@pytest.mark.parametrize("levels", [["a", "b", "c"], ["a, b", "c d", "e"]])
def test_an_order(follow, levels):
    assert follow(more(levels * 40), "ordered", ordered=NAME).levels[NAME] == tuple(levels)


def test_too_many_levels(follow):
    frame = cohort(1200).assign(x=np.arange(1200) % 600)
    assert follow(frame, "exclude", unordered="x").left_out == {"x": "excluded"}


@pytest.mark.parametrize(
    "frame", [GAPS, first("age", *[None] * 100), FRAME.assign(age=["x", None] * 60)]
)
def test_filling(follow, frame):
    table = follow(frame, "missing")
    assert (len(table.outcome), table.filled) == (120, {"age": frame["age"].isna().sum()})


def test_dates_in_doubt_are_written_again(follow):
    frame = more([f"0{1 + k % 9}/0{1 + k % 5}/2020" for k in K])
    assert "write them as 2024-01-31" in said(frame)
    assert "write them as 2024-01-31" in said(frame, continuous=NAME)
    assert_reads_as(follow(more(DAYS.strftime("%F")), "continuous"), more(18262 + 9 * STEPS))


@pytest.mark.parametrize("name", ["id", "school", "skola"])
def test_clusters(follow, name):
    group = K // 4
    frame = FRAME.assign(treated=group % 2, **{name: [f"S{k:02}" for k in group]})
    table = follow(frame, "cluster")
    assert (table.cluster.tolist(), table.warnings) == (group.tolist(), ())
    assert table.left_out == {name: "the cluster"}


def test_arms(follow):
    three = FRAME.assign(treated=[*"abc"] * 40)
    assert follow(three, "control", treated="c").arms == ("a", "c")
    assert follow(FRAME.assign(treated=K % 12), "treated control").arms == ("0", "1")


def test_events(follow):
    table = follow(FRAME.assign(score=FRAME["city"]).drop(columns="city"), "event")
    assert table.outcome.tolist() == (FRAME["city"] == "Umeå").tolist()
    for low, high, event in (1, 2, 1), ("a", "b", "b"):
        cells = np.where(K % 3, low, high)
        assert follow(FRAME.assign(score=cells), "event").outcome.tolist() == list(cells == event)


def test_labelled_values(follow, tmp_path):
    def stata(frame, labels):
        path = str(tmp_path / "data.dta")
        pytest.importorskip("pyreadstat").write_dta(frame, path, variable_value_labels=labels)
        return path

    frame = first("age", -4, -5)
    assert_reads_as(follow(stata(frame, {"age": {-4: "A", -5: "B"}}), "not_na"), frame)
    assert_reads_as(follow(stata(first("age", 0), {"age": {0: "A"}}), "na"), FRAME[1:])
    frame = FRAME.assign(score=K % 3)
    assert_reads_as(follow(stata(frame, {"score": dict(enumerate("ABC"))}), "continuous"), frame)


@pytest.mark.parametrize("suffix", ["csv", "xpt"])
def test_an_encoding(follow, tmp_path, suffix):
    frame, path = FRAME.assign(city=["Москва", "Казань", "Самара"] * 40), tmp_path / "data"
    if suffix == "csv":
        frame.to_csv(path, index=False)
    else:
        pytest.importorskip("pyreadstat").write_xport(frame, str(path))
    content = path.read_bytes()
    for city in set(frame["city"]):
        content = content.replace(city.encode(), city.encode("cp1251").ljust(12))
    path.write_bytes(content)
    assert_reads_as(follow(path, "encoding"), frame)


def test_a_decimal_mark(follow):
    frame = FRAME.assign(income=1001 + STEPS)
    assert_reads_as(
        follow(frame.assign(income=frame["income"].map("{:,}".format)), "decimal"), frame
    )


def test_a_choice_of_tables(follow, tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("first wave.csv", FRAME[:60].to_csv(index=False))
        archive.writestr("second wave.csv", FRAME[60:].to_csv(index=False))
    assert_reads_as(follow(tmp_path / "data.zip", "sheet"), FRAME[:60])
