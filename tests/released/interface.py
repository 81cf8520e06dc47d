"""What programs can rely on: names, arguments, attributes, flags and JSON keys, as plain data."""

import inspect
from dataclasses import fields, is_dataclass

import srinv_mpi as sr
from srinv_mpi.cli.main import srinv
from tests.released.samples import NOISE, POINTS, K, X, Y, command

REPORTS = {
    "demo": "demo --size 100",
    "factor": f"factor {POINTS} -o F.h5",
    "solve": f"solve {POINTS} --y y",
    "logdet": f"logdet {POINTS} --lonlat --noise-column e",
    "loglik": "loglik K.npy --rhs t.csv --y y --noise 0.1",
    "invert": f"invert {POINTS} -o out.npy",
    "sample": f"sample {POINTS} -o out.npy",
    "spectrum": "spectrum K.npy --rank 9",
    "fit": "fit t.csv --x a,b --y y --nu 1.5 -o M.h5",
    "predict": "predict M.h5 t.csv --y y",
    "mcmc": "mcmc t.csv --x a,b --y y --grid theta2=1:2:2 --iterations 40 --rank 9 -o S.h5",
    "predict from mcmc": "predict S.h5 t.csv --y y",
    "plan": f"plan loglik {POINTS} --y y",
    "plan of fit": "plan fit t.csv --x a,b --y y",
    "scale --here": "scale --here --sizes 200 --rank 9",
    "scale": "scale --processes 1 --sizes 200 --rank 9",
    "doctor": "doctor",
}


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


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
        "GaussianProcess": sr.GaussianProcess(K.kernel, NOISE).fit(X, Y),
        "GaussianProcessMCMC": sr.GaussianProcessMCMC(None, "theta2=1:2:2", iterations=40).fit(
            X, Y
        ),
    }


def python():
    instances = _instances()
    attributes = {name: _members(value) for name, value in instances.items()}
    attributes |= {"KernelMatrix": ["X", "kernel", "lonlat"]}
    attributes |= dict.fromkeys(("Matern", "SquaredExponential"), ("lengthscale", "nu", "variance"))
    instances |= {"KernelMatrix": K, "Matern": K.kernel}
    instances |= {"SquaredExponential": sr.SquaredExponential()}
    calls, errors = {}, {}
    for name in sr.__all__:
        value = getattr(sr, name)
        if isinstance(value, type) and issubclass(value, Exception):
            errors[name] = [base.__name__ for base in value.__mro__]
        elif callable(value) and name != "Factor":  # factors are made by other calls
            calls[name] = _arguments(value)
    for name, members in attributes.items():
        for member in members:
            if inspect.isroutine(value := getattr(instances[name], member)):
                calls[f"{name}.{member}"] = _arguments(value)
    info = {name: sorted(instances[name].info_) for name in instances if "Gaussian" in name}
    info["Covariance"] = sorted(instances["Covariance"].info)
    found = {"names": sr.__all__, "attributes": attributes, "errors": errors, "info": info}
    return found | {"calls": calls}


def flags():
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
    is_number = type(value) in (int, float)
    return {f"{prefix}:{'number' if is_number else type(value).__name__}"}


def json_keys():
    """Each key of each report, with the kind of its value. It needs `write_inputs`' files."""
    return {name: sorted(_paths(command(line))) for name, line in REPORTS.items()}
