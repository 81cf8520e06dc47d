"""The observed records as training data, beside their components. Everything is collective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.families.contract import NOISE, Family
from srinv_mpi.files.failures import listing
from srinv_mpi.gp.design import Design
from srinv_mpi.gp.fit.family_fit import FamilyData
from srinv_mpi.gp.joint.stacking import Stacked
from srinv_mpi.gp.reml.covariance import Components
from srinv_mpi.gp.reml.identifiability import Unidentifiable, require_identifiable
from srinv_mpi.gp.reml.table import TraitTable
from srinv_mpi.gp.reml.traits import TraitComponents
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.problem import indefinite
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.coupled import Cells
from srinv_mpi.matrices.labels import LabelRows
from srinv_mpi.parallel import Layout, ProcessGroup

_MANY_RECORDS = 30


@dataclass(frozen=True)
class TraitData:
    """`training` has a row for each of our `cells`, whose sites are the observed records. `traits`
    has each trait's own data, which for one trait are the same."""

    terms: list[RowMatrix]  # the matrices, and then the groups
    given: Observations
    training: Training
    traits: list[Training]
    cells: Cells
    covariance: Components | TraitComponents
    coefficient_names: list[str]
    stacked: Stacked | None = None
    family_data: FamilyData | None = None

    @property
    def scales(self) -> Array:
        return np.array([each.y_scale for each in self.traits])

    def log_unit(self, is_of_regressors: bool = False) -> float:
        """The sum of the logarithms of the cells' units, or of those of the regressors'."""
        counts = ((each, each.regressors if is_of_regressors else each.n) for each in self.traits)
        return sum(count * math.log(each.y_scale) for each, count in counts)


def _given(
    group: ProcessGroup, layout: Layout, table: TraitTable
) -> tuple[Observations, list[str]]:
    ours, nothing = table.observed[layout.mine], np.empty((layout.count, 0))
    design = Design.of(group, table.coded, table.covariates[ours], table.terms)
    with group.together():
        rows = design.at(table.covariates[ours])
    sizes = None if table.sizes is None else table.sizes[ours]
    given = Observations(layout, nothing, table.y[ours], rows, nothing, None, sizes)
    return given, ["intercept", *design.labels]


def _refuse_dependent_traits(complete: Array, names: list[str]) -> None:
    """Their likelihood has no maximum. Among few records, chance may make them so."""
    if len(complete) > _MANY_RECORDS and np.ptp(complete, axis=0).all():
        values, modes = np.linalg.eigh(np.corrcoef(complete.T))
        if values[0] < 1e-12:
            dependent = listing([*np.array(names)[np.abs(modes[:, 0]) > 1e-4]])
            raise InputError(f"one of the traits {dependent} follows from the rest: leave it out")


def _stacked(group: ProcessGroup, given: Observations, table: TraitTable) -> Stacked:
    is_seen = ~np.isnan(table.y[table.observed])
    for name in np.array(table.names)[~is_seen.any(axis=0)]:
        raise InputError(f"no row has both {name} and its covariates")
    _refuse_dependent_traits(table.y[table.observed][is_seen.all(axis=1)], table.names)
    each = [
        replace(given, y=given.y[:, [at]]).where(group, own[given.layout.mine])
        for at, own in enumerate(is_seen.T)
    ]
    responses = [Training(group, own, "constant", 0.0, lonlat=False) for own in each]
    return Stacked.of(responses, [own.users_rows for own in each], table.names)


def trait_data(
    matrices: list[RowMatrix], labels: list[str], table: TraitTable, family: Family | None
) -> TraitData:
    """`matrices` are on the observed records, and `labels` name them in messages."""
    group, layout = matrices[0].group, matrices[0].layout
    terms = matrices + [LabelRows(group, layout, each) for each in table.groups[table.observed].T]
    labels = labels + [f"the group {name}" for name in table.group_names]
    given, names = _given(group, layout, table)
    stacked = _stacked(group, given, table) if table.names[1:] else None
    own = FamilyData.of(group, given, family, names) if family else None
    if stacked:  # only its regressors serve
        plain = Training(
            group, replace(given, y=np.zeros((layout.count, 1))), "constant", 0.0, False
        )
    else:
        plain = own.training if own else Training(group, given, "constant", 0.0, lonlat=False)
        plain.require_spare_rows()
        if plain.is_explained:
            raise InputError(
                "y does not vary about its mean and covariates, so it has no variance to share"
            )
    components = Components(terms, labels, family is None or family.size_name == NOISE)
    # One trial, or a shape, leaves as little room for a term like the identity as noise does.
    is_noisy = family is None or family.name not in ("poisson", "binomial")
    design, is_seen = plain.values[:, 1:], ~np.isnan(table.y[table.observed])
    require_identifiable(terms, design, np.ones(layout.count, bool), labels, is_noisy)
    for at in np.flatnonzero(~is_seen.all(axis=0)):  # a trait with gaps has fewer rows to tell by
        try:
            require_identifiable(terms, design, is_seen[layout.mine, at], labels, is_noisy)
        except Unidentifiable as error:
            raise InputError(f"for the trait {table.names[at]}, {error}") from None
    if len(bad := np.flatnonzero(~(components.spreads > 0))):
        raise indefinite(f"the mean entry of {labels[bad[0]]} is above its mean diagonal")
    if stacked:
        covariance = TraitComponents(components, stacked.cells, stacked.correlations())
        parts = stacked.given, stacked.training, stacked.responses, stacked.cells, covariance
        return TraitData(terms, *parts, names, stacked)
    cells = Cells(group, layout, layout, np.arange(layout.count), np.zeros(layout.count, int), 1)
    return TraitData(terms, given, plain, [plain], cells, components, names, None, own)
