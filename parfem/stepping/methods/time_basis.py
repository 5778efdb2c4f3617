"""Continuous Lagrange elements on a grid of times."""

import basix
import numpy as np
from numpy.typing import NDArray


class TimeBasis:
    """Level `degree * step + k` is node k of a step, counted from its start."""

    def __init__(self, grid: NDArray[np.float64], degree: int) -> None:
        self.grid, self.degree = grid, degree
        self._element = basix.create_element(
            basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
        )
        nodes = np.asarray(self._element.points)[:, 0]
        self._order = np.argsort(nodes)
        within = grid[:-1, None] + np.diff(grid)[:, None] * nodes[self._order][:-1]
        self.times = np.append(within.ravel(), grid[-1])
        points, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree + 2)
        self.rule = np.asarray(points)[:, 0].tolist(), np.asarray(weights).tolist()  # of one step
        self.points = (grid[:-1, None] + np.diff(grid)[:, None] * np.asarray(points)[:, 0]).ravel()
        self.weights = np.outer(np.diff(grid), np.asarray(weights)).ravel()
        self.tables = [self.at(time) for time in self.points]

    def at(self, time: float) -> tuple[slice, NDArray[np.float64]]:
        """The levels that count at a time, and their functions' values and slopes as two rows."""
        step = int(np.clip(np.searchsorted(self.grid, time) - 1, 0, len(self.grid) - 2))
        begin, length = self.grid[step], self.grid[step + 1] - self.grid[step]
        table = np.asarray(self._element.tabulate(1, np.array([[(time - begin) / length]])))
        levels = slice(step * self.degree, (step + 1) * self.degree + 1)
        return levels, table[:, 0, self._order, 0] / [[1], [length]]

    def matrices(self) -> NDArray[np.float64]:
        """The integrals of each function times each function, and times each slope."""
        matrices = np.zeros((2, len(self.times), len(self.times)))
        for weight, (levels, table) in zip(self.weights, self.tables, strict=True):
            matrices[:, levels, levels] += weight * table[0][:, None] * table[:, None, :]
        return matrices
