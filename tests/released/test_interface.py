"""A program that follows the user docs of the latest release keeps working."""

import json
from pathlib import Path

import pytest

from tests.released import interface

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
LATEST = max(Path(__file__).parent.glob("format*/interface.json"))
# Arguments whose default has changed since, each with its upgrade step in docs/changelog.md.
CHANGED_DEFAULTS = {"trend_error", "refine"}


@pytest.fixture
def released():
    return json.loads(LATEST.read_text())


def lost(before, now):
    return {name: gone for name in before if (gone := set(before[name]) - set(now.get(name, ())))}


def test_names_attributes_and_arguments(released):
    before, now = released["python"], interface.python()
    assert set(before["names"]) <= set(now["names"])
    for part in ("attributes", "errors", "info"):
        assert not lost(before[part], now[part])
    for call, arguments in before["calls"].items():
        today = now["calls"][call]
        for name, (position, default) in arguments.items():
            assert position in (None, today[name][0]), (call, name)
            assert default in (None, today[name][1]) or name in CHANGED_DEFAULTS, (call, name)
        needed = {name for name, (_, default) in today.items() if default is None}
        assert needed <= arguments.keys(), f"{call} needs more arguments"


def test_flags(released):
    now = interface.flags()
    for name, flags in released["flags"].items():
        for flag, before in flags.items():
            today = now[name][flag]
            assert today["takes_value"] == before["takes_value"], (name, flag)
            assert not today["choices"] or set(today["choices"]) >= set(before["choices"])
        required = {flag for flag, today in now[name].items() if today["required"]}
        assert required <= {flag for flag, before in flags.items() if before["required"]}, name


@pytest.mark.launches
def test_json_keys(released, folder):
    assert not lost(released["json"], interface.json_keys())
