"""What the user docs promise to programs: names, arguments, attributes, flags and JSON keys.

A release stores `documented()` as `interface.json`. All that its docs do not name may change."""

import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

import srinv_mpi as sr
from srinv_mpi.cli.main import srinv
from tests.released.samples import NOISE, POINTS, STORED, K, X, Y, command, write_inputs

ROOT = Path(sr.__file__).parents[1]
REPORTS = {
    "demo": "demo --size 100",
    "factor": f"factor {POINTS} -o F.h5",
    "solve": f"solve {POINTS} --y y",
    "logdet": f"logdet {POINTS} --lonlat --noise-column e",
    "loglik": "loglik K.npy --rhs t.csv --y y --noise 0.1",
    "per column": f"loglik {POINTS} --y y,c --per-column",
    "pseudo": "logdet K.npy --pseudo",
    "invert": f"invert {POINTS} -o out.npy",
    "sample": f"sample {POINTS} -o out.npy",
    "spectrum": "spectrum K.npy --rank 9",
    "fit": "fit t.csv --x a,b --y y --nu 1.5 -o M.h5",
    "reml": "reml K.npy --rhs t.csv --y y",
    "predict": "predict M.h5 new.csv --y y --draws 2 -o out.npy",
    "averages": "predict M.h5 new.csv --average-by site -o out.csv",
    "mcmc": "mcmc t.csv --x a,b --y y --grid theta2=1:2:2 --iterations 40 --rank 9 -o S.h5",
    "predict from mcmc": "predict S.h5 new.csv --y y",
    "plan": f"plan loglik {POINTS} --y y",
    "plan of fit": "plan fit t.csv --x a,b --y y",
    "scale --here": "scale --here --sizes 200 --rank 9",
    "scale": "scale --processes 1 --sizes 200 --rank 9",
    "doctor": "doctor",
    "example": "example co2 --size 100",
}


def code_in_docs():
    """All that the README and the user's pages set as code."""
    pages = [ROOT / "README.md", *set(ROOT.glob("docs/*.md")) - {ROOT / "docs/architecture.md"}]
    pieces = (re.findall(r"```.*?```|`[^`]+`", page.read_text(), re.DOTALL) for page in pages)
    return "\n".join(piece for each in pieces for piece in each)


def _arguments(function):
    """For each, its position, or None if it is a keyword; and its default, or None."""
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return {
        p.name: [
            at if p.kind == p.POSITIONAL_OR_KEYWORD else None,
            None if p.default is p.empty else repr(p.default),
        ]
        for at, p in enumerate(listed)
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def _members(value):
    """Without what scikit-learn adds, which is not ours to keep."""
    names = {*getattr(value, "__dict__", ())}
    for base in type(value).__mro__:
        names |= {*vars(base)} if base.__module__.startswith("srinv_mpi") else set()
    names |= {field.name for field in fields(value)} if is_dataclass(value) else set()
    return sorted(n for n in names if not n.startswith("_") and not n.endswith("_request"))


def _instances():
    covariance = sr.Covariance(K, NOISE, rank=9)
    return {
        "Covariance": covariance,
        "Estimate": covariance.logdet(),
        "Factor": covariance.factor,
        "SolveInfo": covariance.solve(Y, return_info=True)[1],
        "Spectrum": covariance.spectrum(),
        "RowBlocks": sr.RowBlocks(Y),
        "tsqr": sr.tsqr(X),
        "KernelMatrix": K,
        "Matern": K.kernel,
        "Table": sr.Table(X, ["a", "b"]),
        "VarianceComponents": sr.VarianceComponents([STORED]).fit(Y),
        "GaussianProcess": sr.GaussianProcess(K.kernel, NOISE).fit(X, Y),
        "GaussianProcessMCMC": sr.GaussianProcessMCMC(None, "theta2=1:2:2", iterations=40).fit(
            X, Y
        ),
    }


def python():
    instances = _instances()
    attributes = {name: _members(value) for name, value in instances.items()}
    calls, errors = {}, {}
    for name in sr.__all__:
        value = getattr(sr, name)
        if isinstance(value, type) and issubclass(value, Exception):
            errors[name] = [base.__name__ for base in value.__mro__]
        elif callable(value) and name != "Factor":  # factors are made by other calls
            calls[name] = _arguments(value)
    for name, members in attributes.items():
        for member in members:
            if inspect.isroutine(value := getattr(instances[name], member, None)):
                calls[f"{name}.{member}"] = _arguments(value)
    info = {name: sorted(instances[name].info_) for name in instances if "Gaussian" in name}
    info["Covariance"] = sorted(instances["Covariance"].info)
    found = {"names": sr.__all__, "attributes": attributes, "errors": errors, "info": info}
    return found | {"calls": calls}


def flags():
    """All of them, since the docs leave it to `--help` to list them."""

    def of(parameter):
        choices = [str(choice) for choice in getattr(parameter.type, "choices", ())]
        takes_value = not getattr(parameter, "is_flag", False)
        return {"takes_value": takes_value, "required": parameter.required, "choices": choices}

    return {
        name: {
            flag: of(parameter)
            for parameter in srinv.get_command(None, name).params
            for flag in parameter.opts
        }
        for name in srinv.list_commands(None)
    }


def _paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in _paths(item, f"{prefix}[]")} | {f"{prefix}:list"}
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in _paths(item, f"{prefix}.{key}")}
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {prefix} if value is None else {prefix, f"{prefix}:{kind}"}


def json_keys():
    """Each key of each report, with the kind of its value. It writes files in this folder."""
    write_inputs()
    new = np.column_stack([X[:9] + 1 / 128, Y[:9], np.arange(9) % 2])
    np.savetxt("new.csv", new, delimiter=",", header="a,b,y,site", comments="")
    return {name: sorted(_paths(command(line))) for name, line in REPORTS.items()}


def documented():
    """The part of all this that the docs name."""
    code, found = code_in_docs(), python()
    words = set(re.findall(r"\w+", f"{code} {code.replace('-', '_')}"))  # --burn-in is burn_in

    def is_named(path):
        return words.issuperset(re.findall(r"\w+", path.partition(":")[0]))

    def named(lists):
        return {name: [*filter(is_named, paths)] for name, paths in lists.items()}

    found |= {part: named(found[part]) for part in ("attributes", "errors", "info")}
    found["calls"] = {
        call: {name: each for name, each in arguments.items() if is_named(name) or not each[1]}
        for call, arguments in found["calls"].items()
        if is_named(call)
    }
    return {"python": found, "flags": flags(), "json": named(json_keys())}
