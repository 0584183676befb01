"""Every example in the README, the docs and examples/ runs."""

import re
import runpy
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from sklearn.feature_extraction.text import HashingVectorizer
from support import ROOT, assert_same, torchrun

import torchcal as tc

TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in page.read_text() and page != TUTORIAL
]
NUMBER = re.compile(r"-?\d+\.\d+")
quiet = pytest.mark.filterwarnings("error::torchcal.TorchcalWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    torch.manual_seed(0)
    yield
    pyplot.close("all")


def run(example):
    return runpy.run_path(str(ROOT / "examples" / example))


@pytest.fixture
def stand_in(monkeypatch):
    """For sentence_transformers, which the quick tests neither need nor download."""
    encoder = SimpleNamespace(encode=HashingVectorizer(n_features=256).transform)
    monkeypatch.setitem(sys.modules, "sentence_transformers", SimpleNamespace(SentenceTransformer=lambda _: encoder))


@pytest.mark.usefixtures("stand_in")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
@pytest.mark.slow
def test_page(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "tc" in names


@quiet
def test_the_tutorial_shows_what_each_step_prints(capsys):
    steps = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", TUTORIAL.read_text(), re.DOTALL)
    assert len(steps) > 5
    names = {}
    for code, shown in steps:
        exec(code, names)
        printed = capsys.readouterr().out
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
        for printed_number, shown_number in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
            # Another processor may round the last digit the other way.
            last_digit = 10 ** -len(shown_number.partition(".")[2])
            assert float(printed_number) == pytest.approx(float(shown_number), abs=1.5 * last_digit)


def test_the_page_of_thresholds_agrees_with_the_source():
    script = runpy.run_path(str(ROOT / "docs" / "make_thresholds.py"))
    constants = script["all_constants"]()
    unexplained = [constant for constant in constants if constant.label not in script["LABELS"] or not constant.reason]
    assert len(constants) > 200 and unexplained == []
    assert (ROOT / "docs" / "thresholds.md").read_text() == script["page"](constants), "Run docs/make_thresholds.py."


@quiet
def test_nhefs():
    # Hernán and Robins find 3.4 kg by weighting, with a standard error near 0.5.
    assert float(run("nhefs.py")["fit"].ate().estimate) == pytest.approx(3.4, abs=0.5)


@quiet
def test_pensions():
    # On a larger extract of this survey, Chernozhukov and others (2018) find $7,000 to $9,000 with flexible models.
    names = run("pensions.py")
    assert 7 < float(names["fit"].ate().estimate) < 9 and not names["fit"].warnings
    # The README says that the plain fit is warned of. Its tails are heavy, so it takes the check's longer search.
    with pytest.warns(tc.BiasWarning, match="too low"):
        tc.fit_effects(names["data"], outcome="nettfa", treatment="e401k", covariates=names["confounders"])


def test_castle(tmp_path):
    # Cheng and Hoekstra find a rise of 8%.
    with pytest.warns(tc.TorchcalWarning, match="Cohorts with fewer|Too small"):
        assert float(run("castle.py")["fit"].att().estimate) == pytest.approx(0.08, abs=0.04)
    assert (tmp_path / "castle.png").exists()


def test_the_manual_starts_the_castle_laws_as_the_example_does():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "panels.md").read_text(), re.DOTALL)[1], names)
    assert (
        names["fit"].att("cohort").terms
        == run("castle.py")["fit"].att("cohort").terms
        == tuple(map(str, range(2005, 2010)))
    )


@pytest.mark.parametrize(("example", "n_files"), [("cohort_study.py", 6), ("event_study.py", 4), ("recidivism.py", 7)])
def test_a_short_example_writes_a_papers_tables_and_figures(example, n_files, tmp_path):
    text = (ROOT / "examples" / example).read_text()
    assert len(text.splitlines()) < 30 and not re.search("pandas as|matplotlib|groupby|assign", text)
    run(example)
    files = [file for file in tmp_path.iterdir() if file.stat().st_size > 100]
    assert len(files) == n_files and {file.suffix for file in files} == {".md", ".tex", ".html", ".png"}


@quiet
@pytest.mark.slow
def test_mortality(tmp_path):
    # Hernán and Robins find that 80.7% survive ten years if they quit, and 80.5% if not.
    assert run("mortality.py")["fit"].risk(120).estimate.tolist() == pytest.approx([0.195, 0.193], abs=0.01)
    assert (tmp_path / "mortality.png").exists()


@pytest.mark.slow
def test_report(tmp_path):
    run("report.py")
    assert len(pd.read_csv(tmp_path / "report" / "effects.csv")) == 4
    assert len(list((tmp_path / "report").glob("*.png"))) == 3


@quiet
def test_training_loop():
    names = run("training_loop.py")
    torch.testing.assert_close(names["regression"].coef, names["fit"].models["outcome[1]"].coef, atol=1e-5, rtol=0)


@quiet
@pytest.mark.parametrize("example", ["quantile_effect.py", "direct_effect.py", "two_periods.py"])
def test_an_example_of_the_core_is_short_uses_public_names_and_finds_the_truth(example):
    text = (ROOT / "examples" / example).read_text()
    assert len(text.splitlines()) < 60 and not re.search(r"\._|torchcal\.(?!inference\b(?!\.))", text.split('"""')[2])
    names = runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    torch.manual_seed(0)  # The data that the example prints its result for.
    found = names["estimate"](*names["simulate"]())
    assert ((found.estimate - names["TRUTH"]).abs() < 3 * found.std_error).all() and (found.std_error < 0.15).all()


@quiet
@pytest.mark.slow
def test_card_gives_the_table_in_the_docs():
    page = (ROOT / "docs" / "evidence" / "instruments.md").read_text()
    for (specification, method), row in run("card.py")["rows"].items():
        documented = re.search(rf"\| {specification} \| {method} \| (.*)", page)[1].split(" | ")[2]
        assert [float(v) for v in row[2].split("±")] == pytest.approx(
            [float(v) for v in documented.split("±")], abs=0.03
        )


@quiet
@pytest.mark.slow
def test_digits_recovers_the_effect():
    names = run("digits.py")
    assert_recovers(names["blind"], names["seeing"], off=8)


def assert_recovers(wrong, right, off=5):
    assert float(wrong.estimate) - 1 > off * float(wrong.std_error)
    assert abs(float(right.estimate) - 1) < 1.96 * float(right.std_error)


@quiet
@pytest.mark.slow
def test_predictions_recover_the_effect():
    names = run("predictions.py")
    assert_recovers(names["linear"], names["fit"].ate())


@pytest.mark.usefixtures("stand_in")
def test_text_moves_the_estimate_towards_the_effect():
    names = run("text.py")
    assert abs(float(names["fit"].ate().estimate) - 1) < (float(names["blind"].estimate) - 1) / 2


@quiet
@pytest.mark.slow
@pytest.mark.pretrained
def test_a_real_sentence_transformer_recovers_the_effect_as_its_embeddings_do():
    names = run("text.py")
    data, found = names["data"], names["fit"].ate()
    assert_recovers(names["blind"], found)
    by_hand = {"features": torch.nn.Flatten(), "feature_inputs": names["encoder"].encode(data["name"].tolist())}
    assert_same(found, tc.fit_effects(data.drop(columns="name"), **names["roles"], **by_hand).ate(), 0.01)


@pytest.mark.slow
def test_distributed():
    assert "10,000 rows" in torchrun(ROOT / "examples" / "distributed.py")


@pytest.mark.skipif(torch.cuda.device_count() == 1, reason="two ranks need two GPUs, or none")
@pytest.mark.slow
def test_distributed_gpu():
    assert "10,000 rows" in torchrun(ROOT / "examples" / "distributed_gpu.py")
