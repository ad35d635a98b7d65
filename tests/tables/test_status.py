"""The ways in which files say who had the event."""

import numpy as np
import pandas as pd
import pytest

from covsel_dist import CovselError
from covsel_dist.tables.prepare import prepare

RNG = np.random.default_rng(0)
EVENT = RNG.random(90) < 0.4
FRAME = pd.DataFrame({"t": np.arange(90) % 2, "x": RNG.normal(size=90)})
FRAME["days"] = RNG.integers(0, 400, 90)


def read(name, happened, others, frame=FRAME, **options):
    """The censored rows take the `others` in turn."""
    cells = [happened if had else others[k % len(others)] for k, had in enumerate(EVENT)]
    return prepare(frame.assign(**{name: cells}), "t", "days", {"status": name} | options)


@pytest.mark.parametrize(
    ("name", "event", "others", "warns"),
    [
        ("death", 1, [0], False),
        ("status", 2, [1], True),
        ("status", "dead", ["alive"], False),
        ("OS_STATUS", "1:DECEASED", ["0:LIVING"], False),
        ("outcome", "Recurrence", ["No recurrence"], False),
        ("outcome", "Died", ["Alive", "Lost to follow-up", "Withdrew"], False),
        ("state", "not censored", ["censored"], False),
        ("relapse", "Yes", ["No"], False),
        ("died", True, [False], False),
        ("censored", 0, [1], True),
        ("isCensored", False, [True], True),
        ("alive", "no", ["yes"], True),
        ("CNSR", 0, [1], True),
        ("CNSR", 0, [1, 2, 3], True),
    ],
)
def test_the_event_is_found(name, event, others, warns):
    table = read(name, event, others)
    assert np.array_equal(table.status, EVENT)
    assert table.covariates.names == ("x",)
    assert any("taken as the event" in text for text in table.warnings) == warns


@pytest.mark.parametrize(("event", "other"), [(0, 1), (1, 0)])
def test_a_name_that_is_used_both_ways_needs_the_studys_end_or_the_user(event, other):
    with pytest.raises(CovselError, match="event='0' or event='1'"):
        read("cens", event, [other])
    assert np.array_equal(read("cens", event, [other], event=event).status, EVENT)
    ended = FRAME.assign(days=np.where(EVENT, FRAME.days, 400))
    assert np.array_equal(read("cens", event, [other], ended).status, EVENT)


@pytest.mark.parametrize("others", [[0, 2], ["alive", "transplant"]])
def test_several_causes_are_refused_unless_all_count(others):
    for options in {}, {"event": 1}:
        with pytest.raises(CovselError, match="several causes"):
            read("status", 1, others, **options)
    table = read("status", 1, others, event=[1, others[1]])
    assert np.array_equal(table.status, EVENT | (np.arange(90) % 2 == 1))


def test_a_row_without_a_status_is_dropped():
    table = read("status", "dead", ["alive", "alive", "unknown"])
    assert table.missing == {"status": np.count_nonzero(~EVENT[2::3])}


def test_a_negative_time_is_refused_with_its_place():
    frame = FRAME.assign(days=FRAME.days.mask(FRAME.index == 4, -9))
    with pytest.raises(CovselError, match=r"5.*'days' is negative, -9"):
        read("death", 1, [0], frame)
    assert len(read("death", 1, [0], frame, na={"days": "-9"}).outcome) == 89


def test_another_events_time_is_no_covariate():
    frame = FRAME.assign(relapse=np.where(EVENT, FRAME.days // 2, FRAME.days))
    assert "exclude=['relapse']" in " ".join(read("death", 1, [0], frame).warnings)


def test_censored_rows_are_never_dropped_for_how_they_are_marked():
    with pytest.raises(CovselError, match="is '1' or empty"):
        read("death", 1, [None])
    marked = FRAME.assign(days=FRAME.days.astype(str) + np.where(EVENT, "", "+"))
    with pytest.raises(CovselError, match=r"Remove the \+"):
        read("death", 1, [0], marked)
