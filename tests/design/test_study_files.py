"""Study files: what is refused and how, and what makes no difference."""

import pytest
from support.studies import SMALL, covsel, tiny, write

from covsel_dist import CovselError
from covsel_dist.design.study import load_study

T, Y = 'T = "bernoulli(expit(0.5 * X1))"', 'Y = "T + slope * X1 + X2 + normal(0, 1)"'
X = '"X1..X3" = "normal(0, 1)"'
DOUBLING = "\n".join(f'd{k} = "d{k + 1} + d{k + 1}"' for k in range(25)) + '\nd25 = "X1"'


def plus(lines):
    return Y, f"{Y}\n{lines}"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("replicates", "replicats"), "replicats: There is no such key. Did you mean 'replicates'"),
        (("[equations]", "[equation]"), "equation: .*Did you mean 'equations'"),
        (("seed = 3", ""), "seed: This key is missing"),
        (("= 12", '= "12"'), "replicates: This should be a whole number"),
        (("= 12", "= 0"), "replicates: This should be greater"),
        (("= 12", "= 10000001"), "replicates: This should be less"),
        (plus("replicates = 5"), "equations.replicates: .*top of the file"),
        (("n = 60", ""), "n: The sample size is missing"),
        (("n = 60", "n = 60.5"), "n: It must be a whole number"),
        (("slope = [1, 2]", "slope = []"), "grid.slope: This is empty"),
        (("slope = [1, 2]", "slope = [nan]"), "grid.slope: .*finite"),
        (("slope = [1, 2]", 'slope = ["a"]'), "equations.Y: The factor 'slope' holds text"),
        (("n = 60", "n = 60\nmethod = 1"), "grid.method: The results use"),
        (("n = 60", f"n = 60\na = {[*range(50)]}\nb = {[*range(50)]}"), "grid: .*2,000 scenarios"),
        ((X, X.replace('"X1..X3"', "X1..X3")), "not valid TOML.*line 12.*needs quotes"),
        ((X, X.replace('"normal(0, 1)"', "“normal(0, 1)”")), "straight quotes"),
        ((X, X.replace("X3", "X999999999")), "limit is 5,000 variables"),
        ((X, X.replace("X3", "Z3")), "one name with two numbers"),
        ((X, f'{X}\nX2 = "uniform()"'), "covariates.X2: 'X2' is also set by covariates.X1..X3"),
        ((X, f'{X}\nA = "B + 1"\nB = "A + 1"'), "cycle: [AB] uses [AB] uses [AB]"),
        ((X, f'{X}\nM = "T + normal()"'), "covariates.M: T cannot be used here"),
        ((X, X.replace("normal", "rnorm")), "no function .*'rnorm'. Did you mean 'normal'"),
        ((X, X.replace("0, 1", "0, -1")), "covariates.X1..X3: .*sd of at least 0"),
        ((X, X.replace("0, 1", "0, var = 1")), r"Write normal\(mean, sd\)"),
        ((X, f'{X}\nC = "categorical(0.5, 0.4, 0.3)"'), "covariates.C: .*add up to 1"),
        ((T, T.replace("X1", "x1")), "equations.T: .*'x1'. Did you mean 'X1'"),
        ((T, T.replace("0.5 * X1", "0.5 X1")), "equations.T: Expected an operator.*found 'X1'"),
        ((T, 'T = "bernoulli(0.5 * X1)"'), "equations.T: .*probability from 0 to 1"),
        ((T, 'T = "expit(X1)"'), "equations.T: The treatment must have 2 to 10 levels"),
        ((T, 'T = "bernoulli(0)"'), "equations.T: None of .* got the treatment 1"),
        ((Y, 'Y = "log(X1)"'), r"equations.Y: log\(X1\) is not a finite number"),
        ((Y, 'Y = "sqrt(X1) > 1"'), r"equations.Y: sqrt\(X1\) is not a finite number"),
        ((Y, 'Y = "exp(1000 * X1)"'), "equations.Y: .*NaN or infinite"),
        ((Y, 'Y = "0 < X1 < 1"'), "'and' between two comparisons"),
        ((Y, 'Y0 = "X1"'), "equations: Y1 is missing"),
        ((Y, "Y = \"__import__('os').getcwd()\""), "equations.Y: Expected"),
        ((Y, f'Y = "{"(" * 5000}1{")" * 5000}"'), "equations.Y: .*nested more than 60 deep"),
        ((Y, f'Y = "{"-" * 5000}1"'), "nested more than 60 deep"),
        ((Y, f"Y = {'[' * 5000}"), "nested too deep"),
        ((Y, f'Y = "d0"\n[definitions]\n{DOUBLING}'), "more than 20,000 terms"),
        ((Y, 'Y = "a"\n[definitions]\na = "b"\nb = "a"'), "definitions.b: .*a uses b uses a"),
        ((Y, 'Y = "e"\n[definitions]\ne = "normal()"'), r"definitions.e: .*\[unobserved\]"),
        (plus('[correlations]\n"X1, X2" = 1.2'), "correlations.X1, X2: .*between -1 and 1"),
        (plus('[correlations]\n"X1, X4" = 0.2'), "correlations.X1, X4: There is no covariate 'X4'"),
        (plus('[correlations]\n"X1..X3" = -0.6'), "X1, X2, X3 are impossible together"),
        (plus('[correlations]\n"X1..X3" = 0.2\n"X2, X1" = 0.3'), "already has a correlation"),
        (
            (X, f'{X}\nB = "bernoulli(0.5)"\n[correlations]\n"B, X1" = 0.9'),
            "correlations.B, X1: .*impossible.*from -0.796 to 0.796",
        ),
        (plus("[truth]\nate = 1.1"), "truth.ate: It is declared as 1.1, but the design gives 1 "),
        (plus("[truth]\nATE = 1"), "truth.ATE: .*Did you mean 'ate'"),
        (plus('[truth]\nZ = ["X9"]'), "truth.Z: There is no covariate 'X9'"),
        (plus("[[case]]\nwhen = { slop = 1 }"), "case 1, when: .*Did you mean 'slope'"),
        (plus("[[case]]\nwhen = { slope = 1 }\nequation.Y = 1"), "case 1, equation: .*'equations'"),
        (
            plus(
                "[[case]]\nwhen.slope = 1\nequations.Y = 1\n[[case]]\nwhen.n = 60\nequations.Y = 2"
            ),
            "case 2, equations.Y: 'Y' is also set by case 1",
        ),
        (("n = 60", "n = 60\nN = 1"), "grid: .*letter case"),
        (('["sir"]', '["sir", "sir"]'), "methods: .*a different name for each"),
        (('["sir"]', '["kernal"]'), "methods.kernal: .*Did you mean 'kernel'"),
        (('["sir"]', "{ sir = { alpha = 2 } }"), "methods.sir.alpha: .*less than 1"),
        (('["sir"]', "{ sir = { alfa = 0.2 } }"), "methods.sir.alfa: .*Did you mean 'alpha'"),
        (('["sir"]', '{ a = "absent.py:f" }'), "methods.a: There is no file"),
        (('["ipw"]', "{ ipw = { contrast = [2, 0] } }"), "estimators.ipw.contrast: .*0 to 1"),
        (('["ipw"]', '{ ipw = { sets = ["XY"] } }'), "estimators.ipw.sets: .*Did you mean 'X_Y'"),
        ((X, f'{X}\nB = "bernoulli(0.5)"'), "methods.sir: .*continuous covariates only.*kernel"),
        ((Y, Y + "\n#" + "x" * 1_000_000), "over 1,000,000 bytes"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_mistake_is_named_with_its_place(tmp_path, change, message):
    assert change[0] in SMALL
    with pytest.raises(CovselError, match=f"study.toml.*{message}"):
        load_study(write(tmp_path, SMALL.replace(*change)))


def anything(first):
    return 1.0


ANSWERS = {"use": anything, "answers": [f"a{k}" for k in range(26)], "horizon": [*range(1, 201)]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators": {"mine": ANSWERS}}, "estimators.mine: .* 5,200 answers, .* 5,000"),
        (
            {"targets": {"low": {"doses": range(101)}, "high": {"doses": range(101, 201)}}},
            "targets: They have 201 doses, and the limit is 200",
        ),
        ({"measures": {f"m{k}": anything for k in range(101)}}, "measures: The limit is 100"),
        (
            {"replicates": 10**7, "measures": {f"m{k}": anything for k in range(30)}},
            "replicates: .* cells, and the limit is 2,000,000,000",
        ),
        ({"sampling": {"test_rows": 10**7 + 1}}, "sampling.test_rows: The limit is 10,000,000"),
        ({"n": 10**7, "columns": {"c1..c20": "normal()"}}, "n: .* 200,000,000 values"),
    ],
)
def test_a_study_past_a_limit_is_refused(changes, message):
    with pytest.raises(CovselError, match=message):
        load_study(tiny(**changes))


def test_two_functions_of_one_name_are_not_taken_for_one():
    with pytest.raises(CovselError, match=r"methods: .*differ in name"):
        load_study(tiny(), methods=[lambda step: [], lambda step: ["X1"]])


def test_the_command_refuses_without_a_traceback_or_a_store(tmp_path):
    write(tmp_path, SMALL.replace("X2 +", "X22 +"))
    done = covsel("run", "study.toml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("Error: study.toml: equations.Y: ")
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_notepad(tmp_path, encoding):
    text = f'title =\xa0"Häggström’s design"\n{SMALL}'.replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    study = load_study(tmp_path / "study.toml")
    assert study.document.title == "Häggström’s design"
    assert list(study.scenarios) == ["slope=1-60", "slope=2-60"]


def test_the_data_depend_on_the_design_not_on_its_spelling():
    def first_outcomes(study):
        (scenario,) = load_study(study).scenarios.values()
        return scenario.draw(1, 0).outcome.tolist()

    respelt = tiny(
        id="another name",
        covariates={"X3": "normal()", "X2, X1": "normal(sd = 1.0)"},
        definitions={"one": "2 / 2"},
        equations={"Y": "T+X1 + one*X2 + 0*X3 + normal()", "T": "bernoulli( expit((X1)) )"},
    )
    assert first_outcomes(respelt) == first_outcomes(tiny())
    assert first_outcomes(tiny(n=41))[:40] != first_outcomes(tiny())


def test_grids_add_up_and_the_more_specific_case_wins():
    study = tiny(
        grid=[{"shape": ["line", "curve"], "n": [40, 80]}, {"shape": "line", "k": 2.5}],
        definitions={"f": "X1"},
        equations={"T": "bernoulli(0.5)", "Y": "f + 0*T"},
        case=[
            {"when": {"shape": "curve", "n": 80}, "definitions": {"f": "X1^3"}},
            {"when": {"shape": "curve"}, "definitions": {"f": "X1^2", "g": 1}},
            {"when": {"k": 2.5}, "definitions": {"f": "k * X1"}},
        ],
    )
    loaded = load_study(study)
    assert {label: s.description["Y (T = 0)"] for label, s in loaded.scenarios.items()} == {
        "line-40": "X1",
        "line-80": "X1",
        "curve-40": "X1^2",
        "curve-80": "X1^3",
        "k=2.5-line-40": "2.5 * X1",
    }
    assert any("No equation uses 'g'" in warning for warning in loaded.warnings)
    assert list(load_study(study, ["*-80"]).scenarios) == ["line-80", "curve-80"]
    with pytest.raises(CovselError, match="No scenario matches"):
        load_study(study, ["lin"])


def test_the_starter_passes_its_check_and_overwrites_nothing(tmp_path):
    assert covsel("new", cwd=tmp_path).returncode == 0
    done = covsel("check", "study.toml", "--no-timing", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Z_0  X1, X7" in done.stdout
    write(tmp_path, "mine")
    assert covsel("new", cwd=tmp_path).returncode == 1
    assert (tmp_path / "study.toml").read_text() == "mine"
