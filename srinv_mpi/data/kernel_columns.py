"""The columns that a kernel's expression names, among those of a file."""

from dataclasses import replace

from srinv_mpi.base import InputError
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.data.selection import Selection
from srinv_mpi.kernels import columns
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.parallel import ProcessGroup


def read_for_kernel(
    group: ProcessGroup, selection: Selection, kernel: Kernel
) -> tuple[Dataset, Kernel]:
    """Collective: the points, with the kernel's columns, and the kernel in the file's names."""
    if not (named := list(map(str, columns.named_columns(kernel)))):
        return Dataset.of_points(group, selection), kernel
    needs_x = columns.takes_default_columns(kernel)
    unused = set(map(str.casefold, selection.x or ())) - {"rest", *map(str.casefold, named)}
    if unused and not needs_x:
        raise InputError(f"no term of the kernel uses the column {min(unused)} of --x")
    labels = list(map(str, columns.named_columns(kernel, labels_only=True)))
    numbers = list(map(str, columns.number_columns(kernel)))
    asked = replace(selection, kernel_columns=named, labels=labels, numbers=numbers)
    data = Dataset.of_points(group, replace(asked, needs_x=needs_x))
    spelling, default = dict(zip(named, data.names["kernel"], strict=True)), data.names["default"]
    kernel = columns.renamed(kernel, spelling)
    if default != data.names["x"]:
        kernel = columns.with_default_columns(kernel, default)
    return data, kernel
