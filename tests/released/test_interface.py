"""A program written against any release still finds its names, arguments, flags and JSON keys."""

import json
from pathlib import Path

import pytest

from tests.released import interface, samples

pytestmark = pytest.mark.filterwarnings("ignore::srinv_mpi.SrinvWarning")
PINNED = sorted(Path(__file__).parent.glob("format*/interface.json"))


@pytest.fixture(params=PINNED, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def lost(before, now):
    return {name: gone for name in before if (gone := set(before[name]) - set(now.get(name, ())))}


def test_names_attributes_and_arguments(released):
    before, now = released["python"], interface.python()
    assert set(before["names"]) <= set(now["names"])
    for part in ("attributes", "errors", "info"):
        assert not lost(before[part], now[part])
    for call, arguments in before["calls"].items():
        today = now["calls"][call]
        positional = [each for each in arguments if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[: len(positional)] == positional, call
        defaults = {name: default for name, _, default in today}
        assert all(defaults[name] == default for name, _, default in arguments), call
        added = defaults.keys() - {name for name, _, _ in arguments}
        assert all(defaults[name] is not None for name in added), f"{call} needs more arguments"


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
    samples.write_inputs()
    assert not lost(released["json"], interface.json_keys())
