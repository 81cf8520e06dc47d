"""A response of two labels, as 0 and 1."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, row_labels
from srinv_mpi.base.labels import is_text_code, label_code, label_codes, sorted_levels
from srinv_mpi.base.table import Table
from srinv_mpi.kernels.tables import as_cells, column_at, column_names, text_levels
from srinv_mpi.parallel import ProcessGroup, in_form_of, own_rows

_SHOWN = 6


def _codes(rows: Any) -> tuple[Array, list[str]]:
    """Of each cell, and the labels in their own order if any is text."""
    if isinstance(rows, Table):
        return rows.values, rows.levels.get(rows.columns[0], [])
    cells = as_cells(rows)
    levels = text_levels(column_at(cells, 0)) if np.ndim(cells) == 2 and cells.shape[1] else None
    values = np.asanyarray(rows, object if levels else None)
    if values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(float), np.nan), []
    flat = [int(x) if isinstance(x, bool | np.bool_) and not levels else x for x in values.flat]
    return label_codes(flat).reshape(values.shape), levels or []


def as_two_classes(group: ProcessGroup, y: Any) -> tuple[Any, list[str] | None]:
    """Collective: y as 0 and 1, whole or in `RowBlocks` as it came, and the labels of those two.
    They are None where y was 0 and 1 already, or is no pair of labels. A gap stays NaN."""
    rows = own_rows(y)
    with group.together():
        codes, levels = _codes(rows)
    offers = group.allgather((np.unique(codes[~np.isnan(codes)])[:_SHOWN].tolist(), levels))
    seen, declared = {code for own, _ in offers for code in own}, [own for _, own in offers if own]
    labels = [label for own in declared for label in own]
    labels = (
        declared[0] if declared and labels == declared[0] * len(declared) else sorted_levels(labels)
    )
    classes = [label for label in labels if label_code(label) in seen]
    if not (has_text := bool(is_text_code(np.array([*seen])).any())):
        classes = [f"{code:.15g}" for code in sorted(seen)]
    if has_text and len(classes) != 2:
        count = "a single class" if len(classes) < 2 else "more than two classes"
        raise InputError(f"y has {count} ({', '.join(classes[:_SHOWN])}), and bernoulli takes two")
    is_pair = len(seen) == 2 and seen != {0, 1} and all(code == round(code) for code in seen)
    if is_pair:
        codes = np.where(np.isnan(codes), np.nan, codes == label_code(classes[1]))
    names, ids = column_names(rows), row_labels(rows)
    coded = Table(codes, [*(names or ["y"])], ids) if names or ids else codes
    return in_form_of(y, coded), classes if is_pair else None
