"""The examples run at their quick sizes, and say what they should."""

import importlib
import io
import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.declare import clicks, fresh

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(name).main()
        plt.close("all")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def number(pattern, text):
    return float(re.search(pattern + r"\s*([\d.]+)", text)[1])


@pytest.mark.slow
def test_headlines_simulated(run, tmp_path):
    out = run("headlines", "--tests", 40)
    assert "simulated" in out
    assert number("ARC:", out) < 0.6 * number("Even split:", out)
    assert number("Thompson sampling:", out) < 0.6 * number("Even split:", out)
    assert (tmp_path / "headlines.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_headlines_on_the_real_tests(data):
    from headlines import clicks_lost, declare, read_rates

    rates, rng = read_rates(data / "upworthy.csv"), np.random.default_rng(0)
    assert 15_000 * (rates.max(axis=1) - rates.mean(axis=1)).mean() == pytest.approx(59.4, abs=0.05)
    bandit = declare(compile=True)
    assert np.mean([clicks_lost(bandit.copy(rng), x, rng).sum() for x in rates]) <= 21


def test_headlines_refuses_a_bad_file(run, tmp_path, capsys):
    (tmp_path / "tests.csv").write_text("test_id,impressions,clicks\na,10,1\na,10,11\n")
    with pytest.raises(SystemExit):
        run("headlines", "tests.csv")
    assert "line 3" in capsys.readouterr().err


@pytest.mark.slow
def test_pricing(run, tmp_path):
    assert 4 <= number("Best price found:", run("pricing")) <= 6
    assert (tmp_path / "pricing.png").exists()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_hierarchical(run, tmp_path):
    assert number("from NUTS:", run("hierarchical", "--rounds", 40)) < 0.25
    assert (tmp_path / "hierarchical.png").exists()


@pytest.mark.slow
def test_open_bandit(run, data):
    out = run("open_bandit", *data.glob("open_bandit_*.csv"))
    assert out.count("effective sample size") >= 6
    assert "Uniform: 0.46%" in out  # On the uniform log, that is its own click rate.


@pytest.mark.slow
def test_the_exact_solver_gives_the_published_values(run, tmp_path):
    out = run("one_and_a_half")
    rows = [re.findall(r"[\d.]+", line)[2:4] for line in out.splitlines()[2:5]]
    assert_allclose(
        np.array(rows, float), [[107.26, 107.56], [107.83, 109.65], [109.68, 129.98]], atol=0.011
    )
    # Powell, Approximate Dynamic Programming, table 10.2.
    indices = np.array(out.split("[")[1].split("]")[0].split(), float)
    assert_allclose(indices, [0.9956, 0.6343, 0.3281, 0.1058], atol=0.003)
    assert {x.name for x in tmp_path.iterdir()} == {"value.png", "probability.png"}


@pytest.mark.slow
def test_paper_experiments(run, tmp_path):
    out = run("paper_experiments", "--problems", "informative")
    assert number(r"\| ARC \|", out) < number(r"\| Thompson \|", out)
    assert (tmp_path / "informative.png").exists()


@pytest.mark.slow
def test_regret_suite(run):
    out = run("regret_suite", "--quick", "--problems", "2 Bernoulli", "30 arms, 5 features")
    assert number(r"over Thompson's \|\s+\|", out) < 0.9


@pytest.mark.slow
def test_hard_suite(run):
    out = run("hard_suite", "--quick", "--parts", "wrong", "changing")
    assert number(r"over Thompson's \|\s+\|", out) < 0.65
    assert number(r"by round \| 8 \|", out) < 80


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_real_data(data):
    import real_data

    import pymc_arc as arc

    rng, policy = np.random.default_rng(0), arc.ARC()
    assert real_data.buchwald_hartwig(data, policy, 60, rng).regret.mean() < 7.5
    assert real_data.mushroom(data, policy, 2, rng, rounds=600).regret.mean() < 900
    assert real_data.shuttle(data, policy, 2, rng, rounds=300).regret.mean() < 100


@pytest.mark.slow
def test_ab_test(run, tmp_path):
    out = run("ab_test", "--runs", 2)
    assert out.index("Plan: at 20,000 visitors a day") < out.index("day 1:")
    assert "Choose “free trial”" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Stop, and choose free trial" in out
    assert (tmp_path / "lift.png").exists()
    rows = [f"{day};{x};900;{k}" for day in (1, 2) for x, k in zip("ABC", (40, 42, 41))]
    (tmp_path / "days.csv").write_text("\n".join(["Day;Variant;visitors;conversions", *rows]))
    out = run("ab_test", "days.csv", "--runs", 0)
    assert number("1: A", out) == pytest.approx(33, abs=2)
    assert "still above" in out
    rows = ["1,A,5000,200", "1,Show total,5000,330", "2,A,50000,2500", "2,Show total,50000,1800"]
    (tmp_path / "days.csv").write_text(HEAD + "\n".join(rows))
    assert "The test went on" in run("ab_test", "days.csv", "--runs", 0)
    assert "Keep “A”" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_experiments_benchmark(run):
    out = run("experiments", "--share", 0.1, "--parts", "splits", "stopping")
    assert number("Ratio:", out) < 1
    assert number("over the threshold:", out) < 1


@pytest.mark.slow
def test_service(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    root = Path(__file__).parents[1]
    command = [sys.executable, root / "examples" / "service.py", "--port", str(port)]
    environment = os.environ | {"PYTHONPATH": str(root), "ARC_DATABASE": f"sqlite:///{tmp_path}/db"}

    def call(method, path, **body):
        with closing(HTTPConnection("127.0.0.1", port, timeout=200)) as connection:
            connection.request(method, path, json.dumps(body), {"Content-Type": "application/json"})
            answer = connection.getresponse()
            return answer.status, json.load(answer)

    with subprocess.Popen(command, env=environment) as server:
        try:
            for _ in range(2000):
                with suppress(ConnectionRefusedError):
                    call("GET", "/summary")
                    break
                assert server.poll() is None
                time.sleep(0.1)
            ids = [call("POST", "/decide")[1]["id"] for _ in range(20)]
            assert ids == list(range(20))
            assert {call("POST", "/outcome", id=x, click=x < 2)[0] for x in ids * 2} == {200}
            assert call("POST", "/outcome", id=0, click=False)[0] == 200
            assert call("POST", "/outcome", id=99, click=False)[0] == 409
            assert sum(x["pulls"] for x in call("GET", "/summary")[1].values()) == 20
        finally:
            server.terminate()


def test_the_service_expires_silent_visitors_and_takes_their_late_clicks(tmp_path, monkeypatch):
    service = importlib.import_module("service")
    monkeypatch.setenv("ARC_DATABASE", f"sqlite:///{tmp_path}/db")
    for name, value in {"WAIT": 4, "SWEEP": 2, "declare": lambda: fresh(clicks)}.items():
        monkeypatch.setattr(service, name, value)
    routes = {x.path: x.endpoint for x in service.create_app().routes}
    first, *_ = [routes["/decide"]() for _ in range(11)]
    assert sum(x["pulls"] for x in routes["/summary"]().values()) == 6
    routes["/outcome"](SimpleNamespace(model_dump=lambda: {"id": first["id"], "y": 1}, id=0))
    assert fresh(clicks).connect(os.environ["ARC_DATABASE"]).history.y.tolist() == [1] + [0] * 5


@pytest.mark.slow
def test_corrections_benchmark(run):
    out = run("corrections", "--rows", 1100)
    assert out.count("| 1,100 |") == 2
    assert "sent again" in out


@pytest.mark.slow
def test_premiums_benchmark(run):
    out = run("premiums", "--arms", 5, "--runs", 1)
    largest = re.findall(r"\((\d+)%\)", out)
    assert len(largest) == 4 and max(map(int, largest)) <= 5


@pytest.mark.slow
def test_marketing(run):
    out = run("marketing", "--weeks", 6)
    assert number("Recommended: tv", out) == pytest.approx(
        number("Truly the best: tv", out), abs=15
    )


@pytest.mark.slow
def test_reactions(run):
    out = run("reactions", "--runs", 2)
    assert number(r"ARC .* 50:", out) > number(r"random .* 50:", out)


@pytest.mark.slow
def test_late_outcomes():
    from headlines import clicks_lost, declare, simulate_rates

    import pymc_arc as arc

    rng = np.random.default_rng(0)
    rates = simulate_rates(60, rng)
    lost = [
        sum(clicks_lost(bandit.copy(rng), x, rng, delay=20).sum() for x in rates)
        for bandit in (declare(), declare(policy=arc.ThompsonSampling()))
    ]
    assert lost[0] < lost[1]


@pytest.mark.slow
def test_stock(run):
    out = run("stock")
    assert number("With the budget:", out) > 2 * number("Blind to the stock:", out)
    assert number("largest step of", out) <= 1


@pytest.mark.slow
def test_ab_test_with_revenue_refunds_and_a_restated_export(run, tmp_path):
    def export(name, refunds):
        rows = [f"Mon,A,9000,400,20000,20\nMon,B,9000,400,30000,{refunds}"]
        text = "\n".join(["day,variant,visitors,conversions,revenue,refunds", *rows])
        (tmp_path / name).write_text(text)

    export("first.csv", 20)
    export("later.csv", 200)
    out = run("ab_test", "first.csv", "--restated", "later.csv", "--runs", 1)
    assert "Stop, and choose B" in out
    assert "As restated, the expected loss of A" in out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(x in page for x in ("Keep “A”", "Refunds do not rise", "18,000 tries"))


HEAD = "day,variant,visitors,conversions\n"
SAVED = {
    "merged days": HEAD + "Mon,control,5200,208\n,short,4800,305\n",
    "thousands": HEAD + 'Mon,control,"5,200",208\nMon,short,"4,800",305.0\n',
    "European": "sep=;\nMy test;;;\n\nDay; Variant ;Visitors;Conversions;\n"
    "Mon;control;5.200;208;\n;;;\nmon ;short;4 800;305\nTotal;;10.000;513\n",
    "other columns": "visitors\tnote\tconversions\tvariant\tday\r\n5200\t\t208\tcontrol\tMon\r\n"
    "4800\tfine, really\t305\tshort\tMon\r\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", SAVED)
def test_totals_are_read_as_meant(form, encoding):
    from totals_file import read_totals

    totals = read_totals(io.BytesIO(SAVED[form].encode(encoding)))
    rows = totals[["day", "variant", "visitors", "conversions"]].to_numpy().tolist()
    assert rows == [["Mon", "control", 5200, 208], ["Mon", "short", 4800, 305]]


def test_a_variant_is_known_in_any_case_and_an_amount_by_the_files_decimal_mark():
    from totals_file import read_totals

    text = "day;variant;visitors;conversions;revenue\n1;Café;9;2;€1.234\n2;CAFÉ ;9;2;7,50 €\n"
    totals = read_totals(io.BytesIO(text.encode("cp1252")))
    assert totals[["variant", "revenue"]].to_numpy().tolist() == [["Café", 1234], ["Café", 7.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column"),
        (HEAD, "no rows"),
        (HEAD + ",a,9,1", "row 2 has no day"),
        (HEAD + "1,a,9,1\n1,b,n/a,1", "row 3: visitors is 'n/a'"),
        (HEAD + "1,a,9,1\n\n1,b,9", "row 4: conversions is ''"),
        (HEAD + "1,a,5,200,208", "row 2 has more cells"),
        (HEAD + "1,a,9,10", "row 2 has more conversions than visitors"),
        (HEAD + "1,a,9,1\n1,A,9,1", "rows 2 and 3 are both"),
        (HEAD + "1,a,9,1\n1,Total,99,1", "row 3 looks like a total"),
        (HEAD + "1,a,9,1\n1,Total,9,2", "row 3 looks like a total"),
        (HEAD.replace("\n", ",Revenue ($)\n") + "1,a,9,1,5", "row 1: if the column"),
        (HEAD.replace(",", ";") + "1;a;5.000;1", "row 2: .* may be 5 or 5000"),
    ],
)
def test_totals_are_refused_by_row(text, message):
    from totals_file import read_totals

    with pytest.raises(ValueError, match=message):
        read_totals(io.BytesIO(text.encode()))


@pytest.mark.slow
def test_dose_finding(run):
    out = run("dose_finding", "--runs", 10, "--curves", "Steep", "All toxic")
    steep, toxic = out.split("All toxic")
    assert number(r"share named\s+[\d.]+", steep) >= 0.4
    assert number("is named in", toxic) >= 70
