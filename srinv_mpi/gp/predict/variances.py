"""Choosing the cheapest way to predictive variances that meet a tolerance, and measuring its error.

Everything here is collective, and gives the same on every process."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.gp.predict import local
from srinv_mpi.gp.predict.exact import LEAST_VARIANCE, ExactPosterior
from srinv_mpi.gp.predict.local import LocalKriging, Neighbourhood
from srinv_mpi.inverse.choice import method as choice
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere

DEFAULT_SD_TOL, CHECK_POINTS, _SAMPLED_POINTS = 0.05, 32, 512
_MOST_ROUNDS = 6  # of checks, each at points of its own
_SHARE_WITHIN = 0.95
_LATENT_TOL = 0.25  # at least, for a latent sd that is given beside sd
_SUSPECTS = 0.25  # of the points of a check: further ones, from the rarest groups
_SOLVE_COST = 10  # of a group's effect, in exact variances
# Of the tolerance: what a way must meet at the points that check it, and at those that choose it.
_TO_ACCEPT, _TO_CHOOSE = 0.8, 0.6
_SHOWN_BY_DOUBLING = 0.6  # of the error of a way
_ACCURACY = 0.01  # of the tolerance, for the exact variances
_CERTAIN_ABOVE = 1e-3  # a tolerance that exact variances are taken to meet without a check
_OWN_SIZES = (200, 400, 600)  # in many dimensions, where few points share a cell
_SHARED_SIZES = (250, 500, 1000, 2000, 4000)
_IDLE_SHARE = 0.7  # knots that account for less of the variance are not tried first
_QUICK_FLOPS, _PREFERENCE = 2e11, 1.5  # exact variances are taken if they cost little more
_MOST_FLOPS_FOR_A_CORE, _MOST_TIMES_THE_LEAST = 2e13, 30.0


def sampled_rows(n: int) -> Array:
    """Those of n queries by which a method is chosen and checked, in a random order."""
    return randomness.shuffled_subset(0, "sd check", n, _SAMPLED_POINTS)


@dataclass(frozen=True)
class SdMethod:
    """How predictive variances are found, as `choose_sd` gives it. Nothing here is collective.

    name: "dense", "statespace" or "solves", which are exact, or "neighbours".
    near: the size and kind of the neighbourhoods, if there are any.
    tol: the tolerance on sd.
    gap, median: the largest and the median relative error of sd at points that took no part in
        the choice; None if it was not checked.
    latent_gap: the largest of the latent sd there.
    shortfall: why the tolerance was not met, or None.
    is_rough: whether it was taken as it came, with no search for one that meets the tolerance.
    """

    name: str
    near: Neighbourhood | None = None
    tol: float = DEFAULT_SD_TOL
    gap: float | None = None
    median: float | None = None
    latent_gap: float | None = None
    shortfall: str | None = None
    is_rough: bool = False

    def describe(self) -> dict[str, object]:
        """Not collective: the keys of the command's JSON."""
        size = self.near.size if self.near else None
        found = {"sd_gap": self.gap, "sd_gap_median": self.median, "sd_latent_gap": self.latent_gap}
        return {"sd_method": self.name, "sd_neighbours": size, **found}


def affordable_flops(group: ProcessGroup) -> float:
    """The most that variances may take."""
    return _MOST_FLOPS_FOR_A_CORE * max(2, group.size * int(group.max(group.threads)))


def unchecked(kriging: LocalKriging) -> SdMethod:
    near = Neighbourhood(local.NEIGHBOURS, False, kriging.rank > 0)
    return SdMethod("neighbours", near, is_rough=True)


def variances_by(
    group: ProcessGroup,
    method: SdMethod,
    kriging: LocalKriging,
    exact: ExactPosterior | None,
    ours: Array,
) -> Array:
    """At our queries, in the user's units. Only an exact method, or one that carries the
    effects of groups, needs `solves`."""
    kernel = kriging.kernel
    if method.near is None:
        assert exact is not None
        if series := exact.system.series:
            return series.variances(ours)
        layout = Layout.of_blocks(len(ours), group)
        whole = gather_everywhere(group, ours, layout)
        exact.prepare_variances(layout.n)
        return exact.variances(whole, _ACCURACY * method.tol)[layout.mine]
    if method.near.has_effects and not (effects := kriging.effects).covariance.size:
        assert exact is not None
        exact.prepare_variances(_SOLVE_COST * effects.rank)
        effects.covariance = exact.effects_covariance(effects)
    with group.together():
        queries = kernel.prepare(ours)
    found = kriging.variances(queries, method.near)
    return np.asarray(kernel.scale * np.maximum(found, 0))  # only rounding can go below


class SdSearch:
    """For `total` queries. sd is that of the latent function plus a variance of `noise`. If the
    latent sd is given too, `with_latent` holds it to a looser tolerance of its own."""

    def __init__(
        self,
        exact: ExactPosterior,
        kriging: LocalKriging,
        noise: float,
        total: int,
        with_latent: bool,
    ) -> None:
        self._exact, self._kriging, self._total, self._group = exact, kriging, total, exact.group
        self._added = LEAST_VARIANCE * kriging.kernel.scale + np.array([[noise], [0.0]])
        self._with_latent = with_latent

    def _flops(self, near: Neighbourhood) -> float:
        n, dim = self._kriging.n, self._kriging.dim
        size, rank = min(near.size, n), self._kriging.features(near).rank
        factoring = size * (size * (size / 2 + rank + 200) + 1.5 * rank**2)
        if not near.is_shared:
            return self._total * (3e6 + size**2 * (size + 2 * rank + 200))
        cells = min(self._total, n / size * 2.0 * (1.7 * math.sqrt(dim)) ** dim)
        each = 2e5 + (1 + (rank > 0)) * (size + rank) ** 2 + 200 * size
        return float(cells * (1.5e7 + factoring) + self._total * each)

    def _effects_flops(self) -> float:
        """Of the solves that carry the effects of groups; infinite if there are none to carry."""
        effects = self._kriging.effects
        if not effects.rank or effects.covariance.size:
            return 0.0 if effects.rank else math.inf
        return self._exact.variance_flops(_SOLVE_COST * effects.rank)

    def _ladder(self, has_effects: bool) -> list[Neighbourhood]:
        """The one most likely to serve, and then others by their cost. Knots help little ones
        most, and only those without knots tend to the exact variances."""
        kriging, has_knots = self._kriging, self._kriging.rank > 0 and not has_effects
        own = Neighbourhood(local.NEIGHBOURS, False, has_knots)
        kinds = {False, has_knots}
        ladder = [
            own,
            *(Neighbourhood(size, True, kind) for size in _SHARED_SIZES for kind in kinds),
        ]
        if kriging.dim > MOST_DIMENSIONS:
            ladder += [replace(own, size=size) for size in _OWN_SIZES]
        first = own
        if kriging.dim <= MOST_DIMENSIONS:
            are_useful = self._group.decide(
                lambda: has_knots and kriging.knots_share >= _IDLE_SHARE
            )
            first = min(own, Neighbourhood(_SHARED_SIZES[0], True, are_useful), key=self._flops)
        later = (each for each in ladder if each != first and each.size >= first.size)
        ordered = first, *sorted(later, key=self._flops)
        return [replace(each, has_effects=has_effects) for each in ordered]

    def _stated(self, method: SdMethod, points: Array) -> Array:
        group, layout = self._group, Layout.even(len(points), self._group)
        ours = variances_by(group, method, self._kriging, self._exact, points[layout.mine])
        return gather_everywhere(group, ours, layout)

    def gaps(self, method: SdMethod, points: Array, exact: Array) -> Array:
        """The relative errors of sd, and below them of the latent sd, at these whole points."""
        group, stated = self._group, self._stated(method, points)
        return np.asarray(
            group.decide(
                lambda: np.abs(np.sqrt((stated + self._added) / (exact + self._added)) - 1)
            )
        )

    def exact(self, points: Array, tol: float) -> Array:
        self._exact.prepare_variances(len(points))
        return self._exact.variances(points, _ACCURACY * tol)

    def _misses(self, gaps: Array, tol: float) -> Array:
        """Each point's error over what is allowed of it."""
        return np.asarray(
            np.maximum(gaps[0] / tol, self._with_latent * gaps[1] / max(tol, _LATENT_TOL))
        )

    def _measured(self, method: SdMethod, gaps: Array, why: str) -> SdMethod:
        method = replace(method, gap=float(gaps[0].max()), median=float(np.median(gaps[0])))
        method = replace(method, latent_gap=float(gaps[1].max()))
        judged = [("sd", gaps[0], method.tol), ("sd_latent", gaps[1], max(method.tol, _LATENT_TOL))]
        for name, errors, tol in judged[: 1 + self._with_latent]:
            if (missed := int(np.sum(~(errors <= tol)))) > (1 - _SHARE_WITHIN) * len(errors):
                shortfall = (
                    f"{name} is more than {100 * tol:.3g}% from its exact value at {missed} of "
                    f"{len(errors)} points checked, and by up to {100 * errors.max():.3g}%: {why}"
                )
                return replace(method, shortfall=shortfall)
        return method

    def _exactly(self, sample: Array, tol: float) -> SdMethod:
        method = SdMethod(self._exact.prepare_variances(self._total), None, tol, 0.0, 0.0, 0.0)
        if tol >= _CERTAIN_ABOVE or not len(points := sample[:CHECK_POINTS]):
            return method
        gaps = self.gaps(method, points, np.diagonal(self._exact.covariance(points)))
        return self._measured(method, gaps, "rounding forbids more, so loosen the tolerance")

    def checked(self, method: SdMethod, points: Array) -> SdMethod:
        """With its error at these points, and no attempt to lower that."""
        gaps = self.gaps(method, points, self.exact(points, DEFAULT_SD_TOL))
        return self._measured(method, gaps, "ask for a tolerance, to improve it")

    def _better(
        self, ladder: list[Neighbourhood], tol: float, points: Array, exact: Array, most: float
    ) -> Neighbourhood | None:
        """The first that serves at these points. Else None, for exact variances, if those cost at
        most `most` flops. Else the best. The ladder begins with the one that has just failed."""
        rival, errors = self._exact.variance_flops(self._total), {}
        for near in [
            ladder[0],
            *(each for each in ladder[1:] if self._flops(each) < min(rival, most)),
        ]:
            gaps = self.gaps(SdMethod("neighbours", near), points, exact)
            errors[near] = float(np.quantile(self._misses(gaps, tol), _SHARE_WITHIN))
            if errors[near] <= _TO_CHOOSE and near != ladder[0]:
                return near
        return None if rival <= most else min(errors, key=errors.__getitem__)

    def _likely_rungs(
        self, ladder: list[Neighbourhood], sample: Array, tol: float
    ) -> list[Neighbourhood]:
        """The ladder, without the first rungs that twice their neighbours already prove too short.
        That costs far less than a check."""
        while (
            doubled := replace(ladder[0], size=2 * ladder[0].size)
        ) in ladder and not doubled.is_shared:
            guide = self._stated(SdMethod("neighbours", doubled), sample)
            gaps = self.gaps(SdMethod("neighbours", ladder[0]), sample, guide)
            if (
                np.quantile(self._misses(gaps, tol), _SHARE_WITHIN)
                <= _SHOWN_BY_DOUBLING * _TO_CHOOSE
            ):
                break
            ladder = [doubled, *(each for each in ladder[1:] if each.size > doubled.size)]
        return ladder

    def _stratified(self, near: Neighbourhood, sample: Array, count: int) -> Array:
        """Some of them, in an order in which each `count` points range evenly from easy to hard.
        What twice the neighbours would change tells those apart."""
        rounds = min(max(1, len(sample) // count), _MOST_ROUNDS)
        sample, doubled = sample[: rounds * count], replace(near, size=2 * near.size)
        guide = self._stated(SdMethod("neighbours", doubled), sample)
        order = np.argsort(self.gaps(SdMethod("neighbours", near), sample, guide)[0], kind="stable")
        starts = (rounds // 2 + np.arange(rounds)) % rounds
        return sample[np.concatenate([order[start::rounds] for start in starts])]

    def run(self, sample: Array, tol: float | None, count: int, was_small: bool) -> SdMethod:
        """`sample` holds some of the queries, in a random order. `count` of them check each way.
        A model that `was_small` has exact variances, unless a tolerance allows others."""
        posterior, goal = self._exact, tol or DEFAULT_SD_TOL
        if posterior.system.series:
            return self._exactly(sample, goal)
        if tol is None and was_small and posterior.layout.n <= choice.DENSE_LIMIT:
            if not posterior.system.is_small:  # iterating would save little memory
                posterior.hold_dense_factor()
            return self._exactly(sample, goal)
        affordable, set_up = affordable_flops(self._group), self._effects_flops()
        ladder = self._ladder(has_effects := set_up <= affordable)
        least = self._flops(ladder[0])
        least += max(
            posterior.variance_flops(min(count, self._total)), set_up if has_effects else 0
        )
        if posterior.variance_flops(self._total) <= max(_PREFERENCE * least, _QUICK_FLOPS):
            return self._exactly(sample, goal)
        ladder = self._likely_rungs(ladder, sample, goal)
        most, near, used = max(affordable, _MOST_TIMES_THE_LEAST * least), ladder[0], 0
        # Twice the neighbours hardly change the error in a rare group, so those join every check.
        with self._group.together():
            prepared = self._kriging.kernel.prepare(sample)
        suspects = sample[self._kriging.effects.rarest(prepared, int(_SUSPECTS * count))]
        sample, exact = self._stratified(near, sample, count), np.empty(0)
        while True:
            method, fresh = SdMethod("neighbours", near, goal), sample[used : used + count]
            solved = fresh if used else np.vstack([suspects, fresh])
            exact, used = np.append(exact, self.exact(solved, goal)), used + len(fresh)
            known = np.append(exact[: len(suspects)], exact[-len(fresh) :])
            gaps = self.gaps(method, np.vstack([suspects, fresh]), known)
            if self._misses(gaps, goal).max() <= _TO_ACCEPT:
                break
            # The next way must be checked at points that did not choose it.
            ladder = ladder[ladder.index(near) :][: None if used + count <= len(sample) else 1]
            seen = np.vstack([suspects, sample[:used]])
            if (better := self._better(ladder, goal, seen, exact, most)) is None:
                return self._exactly(sample, goal)
            if better == near:
                break
            near = better
        flops = self._exact.variance_flops(self._total)
        why = (
            f"exact variances would take about {flops:.0e} flops, so loosen the tolerance "
            "(--sd-tol, or sd_tol in Python), predict fewer points, or use more cores and memory"
        )
        return self._measured(method, gaps, why)
