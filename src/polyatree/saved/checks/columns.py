"""Checks that scales keep new rows and atoms within the unit cube."""

import math

import numpy as np

from polyatree._types import Floats
from polyatree.columns.categories import CategoryScale
from polyatree.columns.cube import BELOW_ONE, Cube, Scale
from polyatree.columns.curve import Curve
from polyatree.columns.linear import LinearScale
from polyatree.columns.numeric import NumberScale
from polyatree.columns.ranks import RankScale
from polyatree.engines.base import Atoms
from polyatree.saved.checks.arrays import floats, listed, number, require, rising, runs, shaped, shares

_TINY = math.ulp(0.0)


def check_cube(cube: Cube) -> int:
    """Returns the number of columns."""
    listed(cube, "cube")
    require(
        0 < len(set(cube.names)) == len(cube.names) == len(cube.scales), "columns and scales do not match"
    )
    for scale in cube.scales:
        check_scale(scale)
    return len(cube.names)


def check_scale(scale: Scale) -> None:
    match scale:
        case LinearScale():
            number("a column's width", scale.high - scale.low, _TINY)
        case CategoryScale():
            _check_edges(scale.edges, len(scale.labels))
        case RankScale():
            _check_edges(scale.edges, len(scale.is_atom))
            shaped("a column's atoms", scale.is_atom, (None,), (np.bool_,))
            has_cells = len(scale.least) in (scale.n_cells, scale.n_cells - 1)
            require(has_cells and scale.least.shape == scale.greatest.shape, "a column's cells do not match")
        case NumberScale():
            _check_numbers(scale)


def check_curve(curve: Curve) -> None:
    floats("a curve's knots", curve.knots, (None,))
    shares("a curve's levels", curve.levels, curve.knots.shape)
    require(len(curve.knots) > 1, "a curve has no pieces")
    rising("a curve's knots", curve.knots)
    rising("a curve's levels", curve.levels)
    for tail in (curve.lower, curve.upper):
        number("a tail's share", tail.share, 0, 1)
        number("a tail's scale", tail.scale, _TINY)
        number("a tail's reach", tail.reach, 1e-10 * tail.scale if tail.share else -math.inf, math.inf)


def check_atoms(atoms: Atoms, n_columns: int) -> None:
    shares("the atoms' starts", atoms.low, (None,))
    shares("the atoms' ends", atoms.high, atoms.low.shape)
    runs("the columns' atoms", atoms.first, n_columns, len(atoms.low))


def _check_edges(edges: Floats, n_cells: int) -> None:
    shares("a column's edges", edges, (n_cells + 1,))
    rising("a column's edges", edges)


def _check_numbers(scale: NumberScale) -> None:
    check_curve(scale.curve)
    for what, values in [("a column's piles", scale.piles), ("a column's cells", scale.cells)]:
        floats(what, values, (None,))
        rising(what, values)
    floats("the piles' shares", scale.piled, (len(scale.piles) + 1,), 0, BELOW_ONE)
    rising("the piles' shares", scale.piled)
    if scale.lattice:
        number("a lattice's origin", scale.lattice.origin)
        number("a lattice's step", scale.lattice.step, _TINY)
