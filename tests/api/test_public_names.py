"""The public names are those that the user docs give, and each describes itself."""

import inspect
import re

import pytest

import srinv_mpi as sr
from tests.released.interface import code_in_docs

DESCRIBED = [
    value
    for value in (getattr(sr, name) for name in sr.__all__)
    if callable(value) and not (isinstance(value, type) and issubclass(value, Exception))
]


def test_the_public_names_are_those_of_the_docs():
    assert set(re.findall(r"\bsr\.(\w+)", code_in_docs())) == set(sr.__all__)


def test_dir_lists_every_public_name():
    assert set(dir(sr)) == set(sr.__all__) and all(hasattr(sr, name) for name in dir(sr))


@pytest.mark.parametrize("value", DESCRIBED, ids=lambda value: value.__name__)
def test_docstrings_name_each_parameter_and_say_what_is_collective(value):
    assert "collective" in value.__doc__.lower()
    functions = [] if value is sr.Factor else [value]
    if isinstance(value, type):
        members = inspect.getmembers(value, inspect.isroutine)
        ours = [m for _, m in members if str(getattr(m, "__module__", "")).startswith("srinv_mpi")]
        functions += [m for m in ours if m.__name__[0] != "_" or m.__name__ == "_load"]
    for function in functions:
        text = inspect.getdoc(function)
        assert text, function
        named = inspect.signature(function).parameters.values()
        names = [p.name for p in named if p.name != "self" and p.kind != p.VAR_KEYWORD]
        assert not [name for name in names if name not in text], function
