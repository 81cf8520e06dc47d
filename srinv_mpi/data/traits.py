"""A trait and its covariates for every row of stored matrices, and predictions for those rows."""

from collections.abc import Sequence
from dataclasses import replace

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.table import Table
from srinv_mpi.data.columns import read_beside_matrix
from srinv_mpi.data.outputs import write_columns
from srinv_mpi.data.selection import Selection
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.parallel import Group


class Traits:
    """Collective to make. `y`, `covariates` and any `sizes` are whole, with NaN for a gap."""

    def __init__(self, group: Group, selection: Selection, matrices: list[Matrix]) -> None:
        def read() -> tuple[Table, Table | None, dict[str, Array], int, list[str] | None]:
            K = next((each for each in matrices if each.ids is not None), matrices[0])
            found = read_beside_matrix(replace(selection, drop_missing=True), K.n, K.ids)
            self._text = found.text
            terms = found.names.get("terms")
            if len(names := found.names["y"]) != 1:
                raise InputError(f"a model has one y, not {len(names)}: choose it with --y")
            if names[0] in (others := found.names.get("covariates", [])):
                raise InputError(f"the column {names[0]} is y, and cannot also predict it")
            extra = (
                Table(found.values["covariates"], others, levels=found.levels) if others else None
            )
            sizes = {role: found.values[role] for role in selection.sizes if role in found.values}
            return (
                Table(found.values["y"], names, levels=found.levels),
                extra,
                sizes,
                found.unused,
                terms,
            )

        self._group = group
        with group.costs.phase("read"):
            self.y, self.covariates, self.sizes, self.unused, self.terms = group.decide(read)

    def write(self, path: str, blups: Array, verbatim: bool, names: Sequence[str]) -> None:
        """Collective. A format that has no room for text gets no ids."""

        def write() -> None:
            ids = self._text or {"id": list(map(str, range(len(blups))))}
            columns = dict(zip(names, blups.reshape(len(blups), -1).T, strict=True))
            write_columns(path, ({} if path.lower().endswith(".npy") else ids) | columns, verbatim)

        with self._group.costs.phase("write"):
            self._group.on_root(write)
