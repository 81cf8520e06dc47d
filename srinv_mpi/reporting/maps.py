"""Panels that show values over two coordinates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.reporting.check_plots import dots

_MOST_PLACES, _SPACING_SAMPLE = 6000, 2000
# Fading starts this many usual gaps from the data, but no nearer than this share of the map.
_FADES_BEYOND, _LEAST_REACH, _FAINTEST = 1.2, 0.015, 0.25
_GROUND = 0.8  # a grey on which both ends of a colour scale show


def aspect_of(x: Array, are_angles: bool, have_one_unit: bool) -> float | str:
    """One at which shapes are true, unless the map would then be a sliver."""
    (width, height), stretch = np.ptp(x, axis=0), 1.0
    if are_angles:
        stretch = 1 / max(math.cos(math.radians(np.mean(x[:, 1]))), 0.3)
    is_fit = (are_angles or have_one_unit) and 0.25 * height < width / stretch < 5 * height
    return stretch if is_fit else "auto"


def colour_bar(panel: Any, drawn: Any, label: str, **style: Any) -> None:
    """As high as the panel, whatever its aspect."""
    panel.figure.colorbar(drawn, panel.inset_axes((1.03, 0, 0.035, 1)), label=label, **style)


def beside(longitudes: Array, others: Array) -> Array:
    """The same longitudes, in the turn that the others lie in."""
    west = (others.min() + others.max()) / 2 - 180
    return np.asarray((longitudes - west) % 360 + west)


@dataclass(frozen=True)
class Map:
    """Of the points `x`, given the `places` of the data."""

    x: Array
    places: Array
    aspect: float | str

    @property
    def is_wide(self) -> bool:
        width, height = np.ptp(self.x, axis=0)
        return not isinstance(self.aspect, str) and width > 1.6 * self.aspect * height

    def opacities(self) -> Array:
        """1 at a point that has data about as near as the data have to each other."""
        from scipy.spatial import cKDTree

        units = np.ptp(self.x, axis=0)
        if not isinstance(self.aspect, str):
            units = max(units[0], units[1] * self.aspect) / np.array([1, self.aspect])
        tree = cKDTree(np.unique(self.places, axis=0) / units, balanced_tree=False)
        sample = tree.data[randomness.subset(0, "picture", tree.n, _SPACING_SAMPLE)]
        gap = np.quantile(tree.query(sample, [min(3, tree.n)])[0], 0.9)
        reach = max(_FADES_BEYOND * gap, _LEAST_REACH)
        distances = tree.query(self.x / units, distance_upper_bound=2 * reach)[0]
        return np.asarray(np.interp(np.minimum(distances / reach, 2), [1, 2], [1, _FAINTEST]))

    def _scatter(self, panel: Any, values: Array, opacities: Array, colours: str) -> Any:
        """Dots overlap, so they are blended with the ground and not made transparent."""
        from matplotlib.cm import ScalarMappable

        scale, order = ScalarMappable(cmap=colours), np.argsort(opacities, kind="stable")
        blended = _GROUND + opacities[:, None] * (scale.to_rgba(values)[:, :3] - _GROUND)
        panel.scatter(*self.x[order].T, c=blended[order], **dots(len(values) // 3, 30))
        panel.set_facecolor(str(_GROUND))
        return scale

    def draw(self, panel: Any, values: Array, colours: str, label: str, is_faded: bool) -> None:
        """Points on a lattice, even one with gaps, are drawn as its cells. A map that is not
        faded shows the data's places instead."""
        (across, columns), (up, rows) = (np.unique(each, return_inverse=True) for each in self.x.T)
        shown = np.array([values, self.opacities() if is_faded else np.ones(len(values))])
        if len(across) * len(up) > min(8 * len(values), len(values) ** 2 / 4):
            drawn = self._scatter(panel, values, shown[1], colours)
        else:
            cells = np.full((2, len(up), len(across)), [[[np.nan]], [[0.0]]])
            cells[:, rows, columns] = shown
            style = {"cmap": colours, "shading": "nearest", "rasterized": True}
            drawn = panel.pcolormesh(across, up, cells[0], alpha=cells[1], **style)
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim(), aspect=self.aspect)
        panel.grid(False)
        colour_bar(panel, drawn, label)
        low, high = self.x.min(axis=0), self.x.max(axis=0)
        within = self.places[((self.places >= low) & (self.places <= high)).all(axis=1)]
        marked = within[randomness.subset(0, "picture", len(within), _MOST_PLACES)]
        if is_faded:
            note = "faded where no data are near" * bool(shown[1].min() < 0.9)
        else:
            panel.scatter(*marked.T, c="#40d0ff", **dots(5 * len(marked), 8))
            note = (
                f"dots: {len(marked):,} of {len(within):,} in view"
                if len(marked) < len(within)
                else "dots: the data"
            )
        panel.set_title(note, loc="right", fontsize=7, color="0.35")
