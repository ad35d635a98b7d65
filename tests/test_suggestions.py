"""A suggestion mends spelling, and never offers another thing with a similar name."""

import pytest

from covsel_dist.core.effects import ESTIMANDS, SCALES
from covsel_dist.core.errors import suggest
from covsel_dist.core.methods import BUILT_IN
from covsel_dist.performance.measures import MEASURES

NAMES = [*BUILT_IN["selector"], *BUILT_IN["estimator"], *ESTIMANDS, *SCALES, *MEASURES]
NAMES += ["X1", "X_Y", "age", "alpha", "treated", "w"]
SLIPS = (
    "kernal:kernel ernel:kernel KERNEL:kernel lassso:lasso laso:lasso tmel:tmle apiw:aipw sit:sir "
    "oddsratio:odds_ratio odds-ratio:odds_ratio odd_ratio:odds_ratio odds_raito:odds_ratio "
    "ipw_normalised:ipw_normalized regresion:regression diferense:difference rsme:rmse "
    "coverge:coverage doublelaso:double_lasso XY:X_Y x1:X1 agee:age ages:age alfa:alpha ww:w "
    "alpa:alpha alha:alpha alhpa:alpha"
)
OTHER_THINGS = (
    "cate late sate pate gate ite itt atet atu cace catt hazard_ratio risk_ratio rate_ratio "
    "log_odds_ratio risk_difference ctmle ltmle cvtmle tmle3 mle ipcw aipcw sipw bart bic aicc "
    "sis mmhc glasso alasso group_lasso causal_forest match_exact mae mcse se smd rmst mean_bias "
    "X2 X11 untreated wage"
)


@pytest.mark.parametrize("pair", SLIPS.split())
def test_a_slip_is_mended(pair):
    typed, meant = pair.split(":")
    assert suggest(typed, NAMES) == f"Did you mean '{meant}'?"


@pytest.mark.parametrize("word", [*OTHER_THINGS.split(), "", "_"])
def test_another_thing_gets_the_list(word):
    assert suggest(word, NAMES).startswith("Choose from: ")


def test_a_list_that_is_cut_begins_with_the_likeliest():
    columns = [*(f"v{k}" for k in range(500)), "income_1978"]
    assert suggest("income", columns).startswith("Choose from: income_1978, v0, ")
