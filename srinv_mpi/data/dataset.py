"""A selection's rows, spread over the processes, and results for those rows in an output file."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.base.table import Table
from srinv_mpi.data.columns import Columns, selected_rows
from srinv_mpi.data.selection import Selection
from srinv_mpi.data.shares import read_shares
from srinv_mpi.data.side_files import read_beside_matrix, read_points
from srinv_mpi.files.ids import match_ids
from srinv_mpi.files.outputs import open_output, write_together
from srinv_mpi.matrices.matrix import Matched, Matrix, Subset
from srinv_mpi.parallel import (
    Layout,
    ProcessGroup,
    RowBlocks,
    gather_to_root,
    overlap,
    part_to_root,
    redistribute,
)

_BLOCK_ENTRIES = 2**20


class Dataset:
    """The complete rows. Ids stay where they were read. Every method that gives no array is
    collective."""

    def __init__(self, group: ProcessGroup, selection: Selection, read: Columns | None) -> None:
        """`read` has the rows that this process has read, if any, and is emptied."""
        self._group, self._selection, held = group, selection, read or Columns(0)
        self._id_columns, self._complete = held.text, held.complete
        self._selected_rows, self._count_rows = held.rows, held.count_input_rows
        widths = {role: values.shape[1] for role, values in held.values.items()}
        facts = held.names, widths, held.y_is_named, list(held.text), held.unused
        self.names, widths, self.y_is_named, ids, self.unused = group.broadcast(facts)
        self._levels, self.units = group.broadcast((held.levels, held.units))
        self._text, self.has_ids = {name: held.text.get(name, []) for name in ids}, bool(ids)
        # Of the selected rows and of the complete ones, by the process that read them.
        self._as_read = Layout.of_blocks(held.count, group)
        self._complete_as_read = Layout.of_blocks(int(self._complete.sum()), group)
        self.n, self.selected = self._complete_as_read.n, self._as_read.n
        if not self.n:
            raise InputError("every row has a missing value")
        self._layout, self._rows = Layout.even(self.n, group), {}
        for role, width in widths.items():
            ours = held.values.pop(role, np.empty((0, width)))
            ours = np.ascontiguousarray(ours) if self._complete.all() else ours[self._complete]
            self._rows[role] = redistribute(group, ours, self._complete_as_read, self._layout)

    @classmethod
    def of_points(cls, group: ProcessGroup, selection: Selection) -> "Dataset":
        with group.costs.phase("read"):
            read = read_shares(group, selection) or group.on_root(lambda: read_points(selection))
            return cls(group, selection, read)

    def _collect_on_root(self) -> None:
        """The ids, and which rows are complete, for work on whole matrices."""
        group, layout = self._group, self._as_read
        if layout.count_of(0) < layout.n:
            parts = [self._text_on_root(layout.rows_of(process)) for process in range(group.size)]
            text = {name: [cell for part in parts for cell in part[name]] for name in self._text}
            self._text = self._id_columns = text
            self._complete = gather_to_root(group, self._complete, layout)
            self._as_read = Layout.on_root(layout.n, group)
            self._complete_as_read = Layout.on_root(self.n, group)

    def _text_on_root(self, span: slice) -> dict[str, list[str]]:
        """Of these selected rows, which one process holds."""
        layout = self._as_read
        ours = {name: cells[overlap(layout.mine, span)] for name, cells in self._text.items()}
        holder = int(np.searchsorted(layout.offsets, span.start, "right")) - 1
        if not ours or span.start == span.stop:
            return ours
        return self._group.send_to_root(ours, holder) or ours

    @classmethod
    def of_matrix(
        cls, group: ProcessGroup, selection: Selection, K: Matrix, copies_ids: bool
    ) -> tuple["Dataset", Matrix]:
        """What other files hold for a stored matrix, and the part of it that takes part."""

        def read() -> Columns:
            return read_beside_matrix(selection, K.n, K.ids)

        def kept_rows() -> Array | None:
            kept = selected_rows(selection, K.n).start + np.flatnonzero(data._complete)
            return None if len(kept) == K.n else kept

        with group.costs.phase("read"):
            data = cls(group, selection, group.on_root(read))
            kept = group.decide(kept_rows)
        if not copies_ids:
            data._text, data.has_ids = {}, False
        return data, K if kept is None else Subset(K, kept)

    def rows_of(self, K: Matrix, name: str) -> Matrix:
        """A further matrix, on our rows: by id where both have ids, and otherwise by position."""

        def match() -> tuple[Array, int]:
            ids, complete = Columns(0, text=self._id_columns).ids, np.flatnonzero(self._complete)
            if ids and K.ids and not self._selection.pairs_by_position:
                kept = match_ids([ids[row] for row in complete], K.ids, name)
            else:
                if K.n != (total := self._count_rows()):
                    raise InputError(
                        f"{name} has {K.n} rows, but the input has {total}, and there are no "
                        "ids to match them by"
                    )
                if bool(ids) != bool(K.ids):
                    self._group.warn(
                        f"only one of {name} and the input has ids, so rows are paired by position"
                    )
                if K.ids:  # later matrices are matched with this one
                    self._id_columns = {"id": K.ids[self._selected_rows]}
                kept = np.arange(K.n)[self._selected_rows][complete]
            return kept, K.n

        with self._group.costs.phase("read"):
            self._collect_on_root()
            kept, n = self._group.decide(match)
        return Matched(K, kept, is_all=np.array_equal(kept, np.arange(n)))

    def table(self, role: str) -> RowBlocks | None:
        """Our rows of the x, y, covariates or another role, under their names."""
        if role == "y" and role not in self._rows:
            raise InputError("give the right-hand side with --y or --rhs")
        if role not in self._rows:
            return None
        stated: Any = {"levels": self._levels, "units": self.units}
        return RowBlocks(Table(self._rows[role], self.names[role], **stated))

    def noise(self, added: float = 0.0) -> RowBlocks | None:
        """Our rows' own noise, if they have any."""
        return RowBlocks(added + self._rows["noise"][:, 0]) if "noise" in self._rows else None

    def response(self) -> RowBlocks:
        """The one y of a regression, or those of a joint model."""
        y, names, is_joint = self.table("y"), self.names["y"], self._selection.joint
        if y is None or (len(names) != 1 and not is_joint):
            raise InputError(
                f"a model has one y, not {len(names)}: fit each on its own, or all with fit --joint"
            )
        twice = {*names} & {*self.names.get("x", ()), *self.names["covariates"]}
        if twice and not self._selection.rhs:
            raise InputError(f"the column {min(twice)} is y, and cannot also predict it")
        return y if is_joint else RowBlocks(replace(y.rows, values=y.rows.values[:, 0]))

    def design(self, wants_intercept: bool) -> RowBlocks:
        """Our rows of the regressors. A covariate that is constant serves as the intercept."""
        from srinv_mpi.gp.design import regressor_table

        covariates, terms = self.table("covariates"), self.names.get("terms")
        return regressor_table(self._group, self._layout.count, covariates, terms, wants_intercept)

    def is_square_and_symmetric(self) -> bool:
        """Whether the points are more likely a matrix."""
        if self.n < 4 or len(self.names["x"]) != self.n:
            return False
        whole = gather_to_root(self._group, self._rows["x"], self._layout)
        return self._group.decide(
            lambda: bool(np.allclose(whole, whole.T, 1e-5, 1e-6 * np.abs(whole).max()))
        )

    def counts(self) -> dict[str, int]:
        return {"n": self.n, "dropped": self.selected - self.n, "unused": self.unused}

    def write_rows(self, path: str | None, rows: Array, names: list[str], **forms: bool) -> None:
        """Writes our rows of a result, if there is a path. `forms` are `open_output`'s."""
        if path is None:
            return
        group, layout = self._group, self._as_read
        with group.costs.phase("write"):
            # Rows that were left out go back in their places, empty.
            padded = rows.reshape(len(rows), len(names))
            if self.n < self.selected or self._text:
                ours = redistribute(group, padded, self._layout, self._complete_as_read)
                padded = np.full((layout.count, len(names)), np.nan)
                padded[self._complete] = ours
            else:
                layout = self._layout
            if not self._text and write_together(group, path, names, padded, layout, **forms):
                return
        size = max(1, _BLOCK_ENTRIES // len(names))
        parts = (spans(first, stop, size) for first, stop in pairwise(layout.offsets))
        blocks = (
            (
                part_to_root(group, padded[overlap(layout.mine, span)], layout, span),
                self._text_on_root(span),
            )
            for span in chain.from_iterable(parts)
        )
        with group.costs.phase("write"):
            self._write(path, blocks, names, forms)

    def write_matrix(
        self, path: str, blocks: Iterable[tuple[slice, Array]], verbatim: bool
    ) -> None:
        """Writes blocks of rows that the root holds, and whose columns are our rows too."""
        self._collect_on_root()
        starts = np.append(np.flatnonzero(self._complete), len(self._complete))
        starts[0] = 0

        def widened() -> Iterator[tuple[Array, dict[str, list[str]]]]:
            for rows, block in blocks:
                span = slice(starts[rows.start], starts[rows.stop]) if self._group.is_root else rows
                if self._group.is_root and self.n < self.selected:
                    wide = np.full((span.stop - span.start, self.selected), np.nan)
                    wide[np.ix_(self._complete[span], self._complete)] = block
                    block = wide
                yield block, {name: cells[span] for name, cells in self._text.items()}

        ids = Columns(self.selected, text=self._text).ids
        labels = ids or list(map(str, range(self.selected)))
        self._write(path, widened(), labels, {"plain": True, "verbatim": verbatim})

    def _write(
        self,
        path: str,
        blocks: Iterable[tuple[Array, dict[str, list[str]]]],
        names: list[str],
        forms: dict[str, bool],
    ) -> None:
        """The root has each block of rows, with their text."""
        group, text_names = self._group, [*self._text]
        with group.open_on_root(
            lambda: open_output(path, names, text_names=text_names, **forms)
        ) as out:
            for block, text in blocks:
                with group.costs.phase("write"):
                    group.on_root(partial(out.write, block, text) if out else lambda: None)
