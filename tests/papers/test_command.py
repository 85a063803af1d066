import numpy as np
import pandas as pd
import pytest
from builders import command
from matplotlib.image import imread

import epitransit as et
from epitransit.files import scenarios
from epitransit.papers import sars
from epitransit.papers.catalogue import PAPERS
from epitransit.papers.values import Value


@pytest.fixture(scope="module")
def everything():
    finished = command("papers", "--json")
    assert "Warning" not in finished.err
    return finished.json


def test_no_value_of_any_paper_is_off(everything):
    assert [paper["name"] for paper in everything["papers"]] == ["sis", "seis", "seirs", "sir", "travel-time", "media"]
    assert everything["verdicts"] == {"agrees": 134, "differs": 15, "off": 0}


def test_the_sars_peaks_are_shown_as_differences_with_a_reason(everything):
    peaks = [value for value in everything["papers"][2]["values"] if "peak of I" in value["quantity"]]
    assert [value["published"] for value in peaks] == [130, 150, 240]
    assert [value["computed"] for value in peaks] == pytest.approx([132.15, 166.57, 242.32], abs=0.005)
    assert all(value["verdict"] == "differs" and value["reason"] for value in peaks)


def test_a_slightly_wrong_model_is_off_and_fails(tmp_path, monkeypatch):
    text = (scenarios.EXAMPLES / "two-city-sir.toml").read_text()
    (tmp_path / "two-city-sir.toml").write_text(text.replace("gamma * S * I / N", "1.0001 * gamma * S * I / N"))
    monkeypatch.setattr(scenarios, "EXAMPLES", tmp_path)
    finished = command("papers", "sir")
    assert finished.status == 1
    assert "sir: Figure 2: R0" in finished.err
    assert any(line.startswith("Figure 2: R0") and line.endswith("off") for line in finished.out.splitlines())


def test_a_file_named_like_an_example_is_not_taken_for_it(tmp_path, monkeypatch):
    (tmp_path / "two-city-sis").mkdir()
    (tmp_path / "two-city-sis" / "scenario.toml").write_text("not a scenario")
    monkeypatch.chdir(tmp_path)
    assert command("papers", "sis").status == 0


@pytest.mark.parametrize(
    ("value", "verdict"),
    [
        (Value("rounded", 0.8172, "0.82"), "agrees"),
        (Value("cut short, as papers do", 1.746362, "1.7463"), "agrees"),
        (Value("a reference is never cut short", 1.746362, reference="1.7463"), "off"),
        (Value("too low", 1.7462, "1.7463"), "off"),
        (Value("not a number", np.nan, reference="1"), "off"),
        (Value("a false claim", np.False_, True), "off"),
        (Value("a misprint", 40, "54", "40", "why"), "differs"),
        (Value("a reason excuses only the paper", 41, "54", "40", "why"), "off"),
        (Value("a reason needs a reference", 41, "54", None, "why"), "off"),
        (Value("a reason for no difference", 40, "40", "40", "why"), "off"),
    ],
    ids=lambda each: getattr(each, "quantity", ""),
)
def test_the_verdict_follows_the_digits_given(value, verdict):
    assert value.verdict == verdict


def test_every_numerical_figure_is_redrawn():
    drawn = {paper.name: dict(paper.figures()) for paper in PAPERS}
    assert [len(figures) for figures in drawn.values()] == [0, 2, 11, 2, 1, 1]
    for figure in (figure for figures in drawn.values() for figure in figures.values()):
        assert all(axes.lines and np.isfinite(line.get_xydata()).all() for axes in figure.axes for line in axes.lines)
    ends = [axes.lines[0].get_ydata()[-1] for axes in drawn["seirs"]["seirs-figure-7.png"].axes]
    assert ends == pytest.approx([2.429609, 1.044505, 0.626703, 0.272480] * 2, abs=1e-4)


def test_one_paper_by_its_author_writes_its_table_and_figures(tmp_path):
    assert command("papers", "Chen", "--out", tmp_path).status == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["sir-figure-1.png", "sir-figure-2.png", "values.csv"]
    assert imread(tmp_path / "sir-figure-1.png").std() > 0
    table = pd.read_csv(tmp_path / "values.csv").set_index("quantity")
    assert table.loc["Figure 1: R0", "computed"] == pytest.approx(0.9375)


def test_an_unknown_paper_gets_the_list():
    finished = command("papers", "nakatta")
    assert finished.status == 2
    assert 'Did you mean "nakata"? There are sis, seis' in finished.err


def test_the_papers_sars_parameters_miss_whos_daily_reports_by_74(shared_data):
    reports = pd.read_csv(shared_data / "sars-2003" / "who.csv").query("Country == 'Hong Kong SAR, China'")
    cases = reports.set_index("Date")["Cumulative number of case(s)"].loc[:"2003-04-26"]
    scenario = et.load("one-city-sars")
    diagnosed = et.simulate(scenario)["diagnosed"].sel(place="Hong Kong", time=[*map(scenario.time_of, cases.index)])
    assert len(cases) == 36
    assert np.sqrt(np.mean((diagnosed.values - cases.values) ** 2)) == pytest.approx(74.46, abs=0.005)
    assert {date: cases[f"2003-{date}"] for date in sars.REPORTED} == sars.REPORTED
