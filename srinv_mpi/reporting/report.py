"""The result on stdout: one JSON object, or lines for a person."""

import json
import math
import os
import sys
from typing import Any

import numpy as np

from srinv_mpi.base import Estimate, InputError
from srinv_mpi.files.failures import cause
from srinv_mpi.reporting.summary import summary

Report = dict[str, Any]


def jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Estimate):
        value = value.as_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_result(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        raise output_failure(error) from None


def output_failure(error: OSError) -> InputError:
    # Python would try the rest again at exit, and fail with a second message.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return InputError(f"cannot write to standard output: {cause(error)}")


def print_report(report: Report, as_json: bool) -> None:
    """Its `table` and `names` only serve a person."""
    plain = {key: value for key, value in report.items() if key not in ("table", "names")}
    print_result(json.dumps(jsonable(plain), allow_nan=False) if as_json else summary(report))
