"""A table of numbers from any of the formats, for Python."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.base.table import Table
from srinv_mpi.data.columns import measurements, resolved
from srinv_mpi.data.selection import Selection
from srinv_mpi.data.side_files import read_points
from srinv_mpi.files.version import FileVersion
from srinv_mpi.parallel import ProcessGroup

_IN_PYTHON = {
    r"--missing=none": 'missing="none"',
    r"--missing=(\S+) --drop-missing": r"missing=[\1], drop_missing=True",
    r"--missing=([^\s;]+)": r"missing=[\1]",
    r",none\]": ',"none"]',
    r"--real=0": "real=0",
    r"--drop-missing": "drop_missing=True",
    r"--missing\b": "missing",
    r"--x\b": "columns",
    r"--units (\S+)=(\w+)": r'units={"\1": "\2"}',
    r"--no-header": "header=False",
    r"--header": "header=True",
    r"--encoding": "encoding",
}


def _listed(value: Any) -> list[str] | None:
    return None if value is None else [str(item) for item in np.ravel(np.array(value, object))]


def _check_rows(rows: Any) -> None:
    ends = (rows.start, rows.stop) if isinstance(rows, slice) else ()
    if rows is not None and not (ends and all(e is None or isinstance(e, Integral) for e in ends)):
        raise InputError(
            f"rows must be a slice of whole numbers, such as slice(0, 5), not {rows!r}"
        )


def read_table(
    path: "str | os.PathLike[str]",
    columns: Sequence[str | int] | str | None = None,
    missing: Any = None,
    drop_missing: bool = False,
    *,
    rows: slice | None = None,
    id: Sequence[str] | str | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    real: Any = None,
    comm: Any = None,
) -> Table:
    """Collective: a `Table`, read and checked as the command does it. Every process gets it whole.

    path: a file in any of the formats, such as points.csv or data.h5:/name.
    columns: their names; by default all that hold measurements or dates.
    missing: further marks of a missing value, or "none" if -9999 is a real one.
    drop_missing: leave out the rows with a missing value, in place of refusing them.
    rows: only this slice of them.
    id: the column, or columns, that give the table's `ids`.
    units: of columns, in place of those that the file states; "date" or "none" for digits.
    encoding: of a text file that is not in UTF-8, UTF-16 or Windows-1252.
    header: whether a first row such as 0,1 numbers the columns, or is data.
    real: 0 if that is data in a column which PLINK would take for a case/control status.
    comm: an mpi4py communicator; by default the world under a launcher.
    """

    def read() -> Table:
        _check_rows(rows)
        choices: Any = {"rows": rows, "missing": _listed(missing), "drop_missing": drop_missing}
        choices |= {"units": units, "encoding": encoding, "header": header, "real": _listed(real)}
        chosen = Selection(os.fspath(path), _listed(columns), ids=_listed(id), **choices)
        try:
            if columns is None:
                table = chosen.open(chosen.input_path, chosen.named_columns)
                chosen = replace(chosen, x=measurements(table, resolved(table, chosen.ids, "id")))
            found = FileVersion(chosen.input_path).checked(read_points, chosen)
        except InputError as error:
            message = str(error)
            for flag, argument in _IN_PYTHON.items():
                message = re.sub(flag, argument, message)
            raise InputError(message) from None
        complete = found.complete
        whole = Table(found.values["x"], found.names["x"], found.ids, units=found.units)
        return replace(whole.take(np.flatnonzero(complete)), dropped=np.flatnonzero(~complete))

    group = ProcessGroup.of(comm)
    with group.call(), group.costs.phase("read"):
        return group.decide(read)
