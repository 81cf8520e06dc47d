"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import pytest

import srinv_mpi as sr
from srinv_mpi.cli.main import COMMANDS
from tests.support import SRINV, launch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_python_examples(page, folder, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert "certainly in" in capsys.readouterr().out


@pytest.mark.launches
def test_the_readmes_commands(folder):
    lines = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if "scripts/test" not in line]
    assert len(commands) >= 2
    for script, *words in commands:
        is_example = "example" in words
        done = launch([ROOT / script, *words, *["--size", "200"] * is_example])
        assert done.returncode == 0 and (is_example or " ± " in done.stdout), done.stderr


def tutorial_job(name, size):
    """Its reports, on fewer rows."""
    jobs = "".join(blocks(ROOT / "docs/tutorial.md", "sh")).split("srinv example ")
    (block,) = [f"srinv example {each}" for each in jobs if each.startswith(name)]
    block = block.replace(f"example {name}", f"example {name} --size {size}")
    block = block.replace("20000", str(size // 2)).replace("--rank 1000", "--rank 200")
    block = block.replace("15000", str(size // 2))
    for line in block.replace("\\\n", "").splitlines():
        launcher, _, words = line.partition("srinv ")
        processes = int(launcher.split()[-1]) if launcher else 1
        done = launch([*SRINV, *shlex.split(words), "--json"], processes, OMP_NUM_THREADS="1")
        assert done.returncode == 0, done.stderr
        yield json.loads(done.stdout)
    pictures = [*Path().glob("*.png")]
    assert pictures and all((ROOT / "docs/figures" / each).exists() for each in pictures)


@pytest.mark.launches
def test_the_tutorials_galaxies(folder):
    _, loglik, _, _, scores = tutorial_job("galaxies", 1200)
    assert (loglik["sketch"], loglik["processes"]) == ("dct", 2)
    assert scores["rmse"] < 0.08 and 0.9 < scores["coverage95"] < 0.99  # their sd is 0.13


@pytest.mark.launches
def test_the_tutorials_map(folder):
    _, fitted, scores, mapped, _, checked, bins = tutorial_job("temperatures", 1500)
    assert len(checked["ranking"]) == 2 and 0.9 < checked["ranking"][0]["coverage95"] < 0.99
    assert 0.7 < bins["bins"][0]["model"] / bins["bins"][0]["semivariance"] < 1.4
    assert fitted["converged"] and scores["coverage95"] > 0.88 and mapped["n"] == 250 * 150


@pytest.mark.launches
def test_the_tutorials_presences(folder):
    _, fitted, scores, _ = tutorial_job("trees", 5000)
    assert fitted["converged"] and scores["auc"] > 0.7


@pytest.mark.launches
def test_the_tutorials_time_series(folder):
    _, fitted, _ = tutorial_job("co2", 400)
    assert fitted["converged"] and fitted["parameters"]["noise"]["value"] == pytest.approx(
        0.09, 0.4
    )


@pytest.mark.launches
def test_the_tutorials_heritability(folder):
    _, one, _, both = tutorial_job("mice", 1940)
    share = one["shares"]["total"]
    assert both["correlations"]["variance1"]["pheno1,pheno6"]["value"] > 0.3
    assert abs(share["value"] - 0.6) < 3 * share["se"] < 0.35


def test_the_python_page_has_every_public_name():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in sr.__all__ if not re.search(rf"\bsr\.{name}\b", page)] == []


def test_the_commands_page_has_every_command():
    page = (ROOT / "docs/commands.md").read_text()
    assert [name for name in COMMANDS if not re.search(rf"`{name}\b", page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        other = page.parent / (target or page.name)
        assert other.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", other.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
