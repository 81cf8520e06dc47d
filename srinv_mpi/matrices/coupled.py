"""B ⊗ K on the cells that were observed, for a K between sites and a B between responses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.store.identity import Identity, near
from srinv_mpi.matrices.contract import Columns, MatrixCosts, RowMatrix
from srinv_mpi.parallel import Layout, ProcessGroup, digest_rows, gather_everywhere


class Spreading:
    """Between vectors on cells and vectors on sites with a block of columns for each of the cells'
    `loadings`. `sites` are the cells' places among `count`. Nothing here is collective."""

    def __init__(self, sites: Array, count: int, loadings: Array) -> None:
        from scipy.sparse import csr_array

        self._count, (cells, self._width) = count, loadings.shape
        places = (sites[:, None] * self._width + np.arange(self._width)).ravel()
        entries = loadings.ravel(), places, self._width * np.arange(cells + 1)
        self._matrix: Any = csr_array(entries, (cells, count * self._width), copy=True)
        self._matrix.eliminate_zeros()

    def to_sites(self, vectors: Array) -> Array:
        width = self._width * vectors.shape[1]
        return np.ascontiguousarray(self._matrix.T @ vectors).reshape(self._count, width)

    def to_cells(self, vectors: Array) -> Array:
        shape = self._count * self._width, vectors.shape[1] // self._width
        return np.asarray(self._matrix @ vectors.reshape(shape))


@dataclass(frozen=True, eq=False)
class Cells:
    """Our cells, in the order of their sites. `sites` are places among our rows of `site_layout`,
    and `responses` are below `count`."""

    group: ProcessGroup
    layout: Layout
    site_layout: Layout
    sites: Array
    responses: Array
    count: int

    def spreading(self, by_response: Array) -> Spreading:
        return Spreading(self.sites, self.site_layout.count, by_response[self.responses])

    @cached_property
    def whole(self) -> Array:
        """Collective: the global site of every cell, and below that its response."""
        ours = np.column_stack([self.sites + self.site_layout.mine.start, self.responses])
        return gather_everywhere(self.group, ours, self.layout).T.copy()


class CoupledRows(RowMatrix):
    """The `coupling` B is symmetric, and need not be definite. `base` is K on the sites."""

    def __init__(self, cells: Cells, base: RowMatrix, coupling: Array) -> None:
        size = float(np.abs(coupling).max()) or 1.0
        self.cells, self.base, self._coupling = cells, base, coupling / size
        diagonal = np.diagonal(self._coupling)[cells.responses] * base.diagonal[cells.sites]
        super().__init__(cells.group, cells.layout, diagonal, size * base.scale)
        self.thread_safe, self.uncertainty = base.thread_safe, base.uncertainty * self.n / base.n
        self.is_psd = base.is_psd and bool(np.linalg.eigvalsh(self._coupling)[0] > -1e-12)
        own, share = base.costs, (self.n / base.n) ** 2
        self.costs = MatrixCosts(
            own.read_flops + share * 4.0 * base.n**2,
            *(own.product_flops, cells.count * own.column_flops, own.held_bytes),
            borrowed_bytes=own.borrowed_bytes,
            is_operator=own.is_operator,
            has_diagonal=own.has_diagonal,
            packed_bytes=own.packed_bytes,
            formed_bytes=own.formed_bytes,
        )

    def hold_columns(self) -> None:
        self.base.hold_columns()
        _ = self.cells.whole

    def _expanded(self, block: Array, rows: Array, columns: Array) -> Array:
        """From a block of `base`. The others hold the cells' places in it, and their responses."""
        out = block.take(columns[0], axis=1).take(rows[0], axis=0)
        out *= self._coupling[:, columns[1]][rows[1]]
        return out

    def _span(self, cells: slice) -> tuple[slice, Array]:
        """The sites that these cells lie among, and their places and responses."""
        own = self.cells.whole[:, cells]
        first, last = (int(own[0, 0]), int(own[0, -1])) if own.size else (0, -1)
        return slice(first, last + 1), own - [[first], [0]]

    def entries(self, rows: slice, columns: slice) -> Array:
        (row_sites, of_rows), (column_sites, of_columns) = self._span(rows), self._span(columns)
        if not of_rows.size or not of_columns.size:
            return np.empty((of_rows.shape[1], of_columns.shape[1]))
        return self._expanded(self.base.entries(row_sites, column_sites), of_rows, of_columns)

    def _distinct(self, indices: Array) -> tuple[Array, Array]:
        sites, responses = self.cells.whole[:, indices]
        distinct, places = np.unique(sites, return_inverse=True)
        return distinct, np.array([places, responses])

    def columns(self, indices: Array) -> Columns:
        distinct, picked = self._distinct(indices)
        of_base = self.base.columns(distinct)

        def at(rows: slice) -> Array:
            sites, own = self._span(rows)
            return (
                self._expanded(of_base(sites), picked, own)
                if own.size
                else np.empty((len(indices), 0))
            )

        return at

    def principal(self, indices: Array) -> Array | None:
        distinct, picked = self._distinct(indices)
        block = self.base.principal(distinct)
        return None if block is None else self._expanded(block, picked, picked)

    def spread(self, vectors: Array) -> Array:
        """Local: what `base` is to multiply. It does not depend on B."""
        return self.cells.spreading(np.eye(self.cells.count)).to_sites(vectors)

    def mixed(self, images: Array) -> Array:
        """Local: M V, from the product of `base` with the `spread` V."""
        return self.cells.spreading(self._coupling).to_cells(images)

    def product(self, vectors: Array) -> Array:
        return self.mixed(self.base.product(self.spread(vectors)))

    def fingerprint(self) -> Identity:
        cells = self.cells
        ours = np.column_stack([cells.sites + cells.site_layout.mine.start, cells.responses])
        own = {"n": self.n, "cells": digest_rows(self.group, self.layout, ours.astype(float))}
        return own | {"base": self.base.fingerprint(), "coupling": near(self._coupling.ravel())}
