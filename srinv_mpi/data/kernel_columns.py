"""The columns that a kernel's expression names, among those of a file."""

from dataclasses import replace

from srinv_mpi.base import InputError
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.data.selection import Selection
from srinv_mpi.kernels.columns import named_columns, takes_default_columns
from srinv_mpi.kernels.contract import Kernel, changed
from srinv_mpi.kernels.terms import Term
from srinv_mpi.parallel import Group


def read_for_kernel(group: Group, selection: Selection, kernel: Kernel) -> tuple[Dataset, Kernel]:
    """Collective: the points, with the columns that it names, and the kernel in the file's names."""
    if not (named := list(map(str, named_columns(kernel)))):
        return Dataset.of_points(group, selection), kernel
    unused = set(map(str.casefold, selection.x or ())) - {"rest", *map(str.casefold, named)}
    if unused and not takes_default_columns(kernel):
        raise InputError(f"no term of the kernel uses the column {min(unused)} of --x")
    labels = list(map(str, named_columns(kernel, labels_only=True)))
    asked = replace(
        selection, kernel_columns=named, labels=labels, needs_x=takes_default_columns(kernel)
    )
    data = Dataset.of_points(group, asked)
    spelling, default = dict(zip(named, data.names["kernel"], strict=True)), data.names["default"]

    def renamed(leaf: Kernel) -> Kernel:
        if not isinstance(leaf, Term):
            return leaf
        if leaf.on is None:
            return changed(leaf, on=default) if default != data.names["x"] else leaf
        return changed(leaf, on=[spelling[str(column)] for column in leaf.on])

    return data, kernel._mapped(renamed)
