"""The manual's examples run, and its links lead somewhere."""

import gzip
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.support import launch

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
    values = np.random.default_rng(0).random((200, 6))
    np.savetxt("galaxies.csv", values, delimiter=",", header="u,g,r,i,z,redshift", comments="")
    lines = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if "scripts/test" not in line]
    assert len(commands) >= 2
    for script, *words in commands:
        done = launch([ROOT / script, *words])
        assert done.returncode == 0 and "certainly in" in done.stdout, done.stderr


def test_the_tutorial_on_fewer_rows(srinv, shared_data):
    with gzip.open(shared_data / "sdss.csv.gz", "rt") as table:
        header, *rows = (next(table) for _ in range(601))
    Path("galaxies.csv").write_text(
        f"#Table1\nobjid,{header}" + "".join(f"{i},{row}" for i, row in enumerate(rows))
    )
    for block in blocks(ROOT / "docs/tutorial.md", "sh"):
        report = srinv(
            block.removeprefix("mpiexec -n 2 srinv").replace("\\", "").replace("20000", "400")
        )
    assert report["n"] == 200 and report["rmse"] < 0.1 and Path("predictions.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
