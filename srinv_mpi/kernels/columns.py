"""How a kernel meets a table: named columns, labels, and longitude and latitude.

A kernel calls on this to read its own arguments, so kernels are known here only by what they offer.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.quantities import time_unit
from srinv_mpi.kernels import angles
from srinv_mpi.kernels.copies import changed
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.kernels.lengths import Length
from srinv_mpi.kernels.levels import DIFFERENT, Spellings
from srinv_mpi.kernels.tables import (
    CodedTable,
    as_cells,
    coded_table,
    column_at,
    column_names,
    columns_at,
    match_columns,
    refuse_dates_in_digits,
)

if TYPE_CHECKING:
    from srinv_mpi.kernels.contract import Kernel
    from srinv_mpi.kernels.radial import Radial
    from srinv_mpi.kernels.terms import Term

IN_SPACE = ("x_km", "y_km", "z_km")


def _is_kernel(kernel: Any) -> TypeGuard[Kernel]:
    """Otherwise it is a user's function."""
    return hasattr(type(kernel), "_leaves")


def _is_term(leaf: Kernel) -> TypeGuard[Term]:
    return leaf._is_term


def _is_radial(leaf: Kernel) -> TypeGuard[Radial]:
    return leaf._is_radial


def _terms(kernel: Any) -> list[Term]:
    """Its built-in leaves."""
    leaves = kernel._leaves() if _is_kernel(kernel) else ()
    return [leaf for leaf in leaves if _is_term(leaf)]


def _is_built_in(kernel: Kernel) -> bool:
    return all(_is_term(leaf) and not leaf._is_overridden for leaf in kernel._leaves())


def named_columns(kernel: Any, labels_only: bool = False) -> list[str | int]:
    """Those that its terms ask for with `on`."""
    terms = (term for term in _terms(kernel) if term._takes_labels or not labels_only)
    return list(dict.fromkeys(column for term in terms for column in term.on or ()))


def number_columns(kernel: Any) -> list[str | int]:
    """The named ones that some term takes as numbers."""
    terms = (term for term in _terms(kernel) if not term._takes_labels)
    return list(dict.fromkeys(column for term in terms for column in term.on or ()))


def takes_default_columns(kernel: Kernel) -> bool:
    return any(getattr(leaf, "on", None) is None for leaf in kernel._leaves())


def with_default_columns(kernel: Kernel, columns: Sequence[str | int]) -> Kernel:
    def placed(leaf: Kernel) -> Kernel:
        return changed(leaf, on=tuple(columns)) if _is_term(leaf) and leaf.on is None else leaf

    return kernel._mapped(placed)


def renamed(kernel: Kernel, names: Mapping[str, str]) -> Kernel:
    """With these names in place of those that its terms have in `on`."""

    def placed(leaf: Kernel) -> Kernel:
        if not _is_term(leaf) or leaf.on is None:
            return leaf
        return changed(leaf, on=[names[str(column)] for column in leaf.on])

    return kernel._mapped(placed)


def label_places(kernel: Any, dim: int) -> set[int]:
    """The columns that only serve as labels."""
    terms = (term for term in _terms(kernel) if term._takes_labels)
    return {at for term in terms for at in term._places(dim)} - _number_places(kernel, dim)


def _number_places(kernel: Any, dim: int) -> set[int]:
    if not _is_kernel(kernel) or not _is_built_in(kernel):
        return set(range(dim))
    terms = (term for term in _terms(kernel) if not term._takes_labels)
    return {at for term in terms for at in term._places(dim)}


def used_places(kernel: Any, dim: int) -> list[int]:
    """The columns that some term takes, as numbers or as labels."""
    return sorted(label_places(kernel, dim) | _number_places(kernel, dim))


def has_labels(kernel: Any) -> bool:
    return any(term._takes_labels for term in _terms(kernel))


def bound(kernel: Any, names: Sequence[str] | None, dim: int, spared: Collection[int] = ()) -> Any:
    """The kernel, for a table of these columns. Terms with no `on` leave out those of labels, and
    those that are `spared`."""
    if not named_columns(kernel):
        return kernel

    def named(leaf: Kernel) -> Kernel:
        return leaf._named(tuple(names or ())) if _is_term(leaf) else leaf

    kernel = kernel._mapped(named)
    labels = {at for t in _terms(kernel) if t._takes_labels and t.on for at in t._places(dim)}
    if not (left_out := {*labels, *spared}) or not takes_default_columns(kernel):
        return kernel
    if not (rest := [names[at] if names else at for at in range(dim) if at not in left_out]):
        held = "labels or a covariate" if spared else "labels"
        raise InputError(f"every column holds {held}, so none is left for the kernel's other terms")
    return with_default_columns(kernel, rest)._mapped(named)


def _lengths(term: Term) -> dict[str, Any]:
    """Its parameters that have a unit of their own."""
    listed = ((k, v, v if isinstance(v, tuple) else (v,)) for k, v in term.parameters().items())
    return {name: value for name, value, each in listed if Length in map(type, each)}


def in_units(kernel: Any, units: Sequence[str | None], dim: int) -> Any:
    """A bound kernel, with its lengths as plain numbers, for columns in these units."""

    def plain(leaf: Kernel) -> Kernel:
        if not _is_term(leaf) or not (values := _lengths(leaf)):
            return leaf
        own = [units[at] if units else None for at in leaf._places(dim)]
        own = ["km", *own[2:]] if getattr(leaf, "lonlat", False) else own
        for name, value in values.items():
            if isinstance(value, Length):
                values[name] = value.in_units_of(own, name)
                continue
            columns = [[unit] for unit in own] if len(own) == len(value) else [own] * len(value)
            values[name] = tuple(
                each.in_units_of(its, name) if isinstance(each, Length) else each
                for each, its in zip(value, columns, strict=True)
            )
        return changed(leaf, **values)

    return kernel._mapped(plain) if any(map(_lengths, _terms(kernel))) else kernel


def coded_points(kernel: Any, table: Any, is_fitted: bool = False) -> tuple[Any, CodedTable]:
    """The kernel bound to the table, and the columns that it uses as numbers. What the columns of
    a kernel that `is_fitted` hold is no longer in doubt."""
    if (names := column_names(table)) and not is_fitted:
        numbers = _number_places(bound(kernel, names, len(names)), len(names))
        refuse_dates_in_digits(table, sorted(numbers))
    if not named_columns(kernel) and not has_labels(kernel):
        return kernel, coded_table(table, "X")
    if np.ndim(cells := as_cells(table)) != 2:
        return kernel, CodedTable(table, None, [])
    dim = cells.shape[1]
    kernel = bound(kernel, column_names(table), dim)
    labels = [at for at in label_places(kernel, dim) if not time_unit(column_at(cells, at), True)]
    return kernel, coded_table(table, "X", labels, set(used_places(kernel, dim)))


def with_degrees(kernel: Any, points: CodedTable, lonlat: bool) -> CodedTable:
    """The points, with the longitudes and latitudes of a bound kernel in degrees. Columns whose
    names or units say that they are something else are refused."""
    if (dim := len(points.names or points.units)) < 2:
        return points
    if lonlat and _is_kernel(kernel):
        kernel = with_lonlat(kernel, dim)
    terms = [(getattr(term, "lonlat", False), term._places(dim)) for term in _terms(kernel)]
    spheres = [places for is_round, places in terms if is_round and len(places) > 1]
    if lonlat and not spheres:
        spheres, terms = [list(range(dim))], []
    for places in spheres:
        angles.require_angles_first([*map(points.name, places)], [*map(points.unit, places)])
    others = {
        at for each in spheres for at in each[:2] if not angles.is_in_degrees(points.unit(at))
    }
    if not others:
        return points
    values, units = np.array(points.values, float), list(points.units)
    for at in sorted(others):
        values[:, at] = angles.in_degrees(values[:, at], points.name(at), units[at])
        if any(at in places[2 * is_round :] for is_round, places in terms):
            raise InputError(
                f"column {points.name(at)!r} is in {units[at]}, and serves both lonlat and another "
                "term: convert it to degrees"
            )
        units[at] = angles.DEGREES
    return replace(points, values=values, units=units)


def ready_points(
    kernel: Any, points: CodedTable, lonlat: bool, spellings: Spellings
) -> tuple[Any, CodedTable]:
    """After `coded_points`: the kernel in the units of the points, and those as it takes them."""
    points = with_degrees(kernel, points.respelt(spellings), lonlat)
    if any(map(_lengths, _terms(kernel))):
        kernel = in_units(kernel, points.units, (*np.shape(points.values), 1, 1)[1])
    return kernel, points


def as_point_pair(kernel: Any, a: Any, b: Any) -> tuple[Any, Any, Any]:
    """The kernel and its two arguments, ready to be evaluated."""
    if (names := column_names(a)) and (others := column_names(b)) and names != others:
        b = columns_at(b, match_columns(others, names, "the columns of a", may_rename=True))
    kernel, left = coded_points(kernel, a)
    right = replace(coded_points(kernel, b)[1], names=left.names)
    for ours, theirs in zip(left.units, right.units, strict=False):
        if ours and theirs and ours != theirs:
            raise InputError(f"a is in {ours}, but b is in {theirs}: convert one of them")
    spellings = Spellings(DIFFERENT)
    ready, left = ready_points(kernel, left, False, spellings)
    return ready, left.values, with_degrees(kernel, right.respelt(spellings), False).values


def placed_on_sphere(kernel: Any, lonlat: bool, dim: int) -> tuple[Any, bool]:
    """The kernel to use, and whether its points are first to be moved from angles into space.

    That is done where all terms take just longitude and latitude, so that both ways to say so give
    one matrix; and for a user's kernel. Otherwise each term makes its own coordinates."""
    if not _is_kernel(kernel):
        return kernel, lonlat
    terms = _terms(kernel)
    radial = [term for term in terms if _is_radial(term)]
    is_plain = len(radial) == len(terms) and all(t.on is None and t.angle is None for t in radial)
    is_all = _is_built_in(kernel) and all(term.lonlat for term in radial)
    if (is_plain and dim == 2 and (lonlat or is_all)) or (lonlat and not _is_built_in(kernel)):
        kernel.check_on_sphere()
        return kernel._mapped(
            lambda leaf: changed(leaf, lonlat=False) if getattr(leaf, "lonlat", 0) else leaf
        ), True
    if not lonlat:
        return kernel, False
    if not any(term._places(dim)[:2] == [0, 1] for term in radial):
        raise InputError("lonlat needs a term whose first 2 columns are longitude and latitude")
    return with_lonlat(kernel, dim), False


def with_lonlat(kernel: Kernel, dim: int = 2) -> Kernel:
    def turned(leaf: Kernel) -> Kernel:
        takes_both = _is_radial(leaf) and leaf._places(dim)[:2] == [0, 1]
        return changed(leaf, lonlat=True) if takes_both else leaf

    return kernel._mapped(turned) if _is_built_in(kernel) else kernel


def _spheres(kernel: Any, dim: int) -> list[tuple[int, ...]]:
    terms = (term for term in _terms(kernel) if _is_radial(term) and term.lonlat)
    return list(dict.fromkeys(tuple(term._places(dim)[:2]) for term in terms))


def angle_places(kernel: Any, dim: int) -> list[int]:
    """The columns of its first longitude and latitude, if it has any."""
    return list([*_spheres(kernel, dim), ()][0])


def _plain_places(kernel: Kernel, dim: int) -> list[int]:
    return sorted(_number_places(kernel, dim).difference(*_spheres(kernel, dim)))


def trend_columns(kernel: Kernel, points: Array) -> Array:
    """Those of a linear trend: no labels, and points in space for angles, which have a seam."""
    dim = points.shape[1]
    if len(places := _plain_places(kernel, dim)) == dim:
        return points
    return np.hstack(
        [*(on_sphere(points[:, pair]) for pair in _spheres(kernel, dim)), points[:, places]]
    )


def trend_names(kernel: Kernel, names: Sequence[str]) -> list[str]:
    spheres = [
        f"{axis}{at or ''}" for at in range(len(_spheres(kernel, len(names)))) for axis in IN_SPACE
    ]
    return spheres + [names[at] for at in _plain_places(kernel, len(names))]


def scalar_parameters(kernel: Kernel, names: Sequence[str]) -> dict[str, str]:
    """From each name in a report, such as `lengthscale[lon]`, to its key in `with_values`."""
    keys, labelled = iter(kernel.parameters()), dict[str, str]()
    for leaf in kernel._leaves():
        for value in leaf.parameters().values():
            key = next(keys)
            if not isinstance(value, tuple):
                labelled |= {} if value is None else {key: key}
                continue
            own = [names[at] for at in leaf._places(len(names))] if _is_term(leaf) else []
            if getattr(leaf, "lonlat", False):
                own[:2] = [",".join(own[:2])]
            own = own if len(set(own)) == len(value) else list(map(str, range(len(value))))
            labelled |= {f"{key}[{name}]": f"{key}[{at}]" for at, name in enumerate(own)}
    return labelled


def value_of(kernel: Kernel, key: str) -> Any:
    name, _, element = key.partition("[")
    value: Any = kernel.parameters()[name]
    return value[int(element[:-1])] if element and isinstance(value, tuple) else value
