"""The code in the README and the docs runs, and their links lead somewhere."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_arc as arc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.parametrize("page", [x for x in PAGES if code_of(x)], ids=lambda page: page.name)
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    plt.close("all")
    assert "arc" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [x for x in targets if not (page.parent / x).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"[` ]([\w/.]+\.py|[\w/]+/)[` ]", page.read_text(encoding="utf-8"))
    folders = [ROOT / x for x in ("pymc_arc", "tests", "examples", "docs", ".ci")]
    paths = [x.as_posix() + "/" * x.is_dir() for y in folders for x in [y, *y.rglob("*")]]
    assert [x for x in named if not any(path.endswith(f"/{x}") for path in paths)] == []


def examples_of(member):
    return doctest.DocTestParser().get_examples(member.__doc__)


def run(member, names):
    test = doctest.DocTest(examples_of(member), names, "example", None, None, None)
    assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
    return test.globs


@pytest.fixture(scope="module")
def declared():
    """What the example of `Bandit` leaves, from which all the others go on."""
    return run(arc.Bandit, {"arc": arc, "pm": pm})


PUBLIC = {name: getattr(arc, name) for name in arc.__all__}
PUBLIC |= {f"Bandit.{name}": x for name, x in vars(arc.Bandit).items() if name[0] != "_"}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, declared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert examples_of(PUBLIC[name])
    run(PUBLIC[name], declared | {"bandit": declared["bandit"].copy()})
    plt.close("all")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r":: (\w+)$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert set(arc.__all__) <= set(listed)
