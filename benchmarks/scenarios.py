"""The density scenarios of Awaya and Ma (section 5.1), as generators with their true densities."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import beta, uniform


class Mixture(NamedTuple):
    """Each component is a product of SciPy distributions, one a column."""

    weights: list
    components: list

    def sample(self, n_rows, rng):
        which = rng.choice(len(self.weights), n_rows, p=self.weights)
        draws = np.array([[law.rvs(n_rows, random_state=rng) for law in laws] for laws in self.components])
        return draws[which, :, np.arange(n_rows)]

    def log_density(self, X):
        terms = [sum(law.logpdf(x) for law, x in zip(laws, X.T, strict=True)) for laws in self.components]
        return logsumexp(np.transpose(terms), b=self.weights, axis=1)


class Scenario(NamedTuple):
    """A pair of columns, and then independent ones."""

    pair: Mixture
    n_others: int = 0

    def sample(self, n_rows, rng):
        """(n_rows, columns)"""
        return np.hstack(
            [self.pair.sample(n_rows, rng), *(_OTHER.sample(n_rows, rng) for _ in range(self.n_others))]
        )

    def log_density(self, X):
        """(rows,)"""
        return self.pair.log_density(X[:, :2]) + sum(_OTHER.log_density(x[:, None]) for x in X.T[2:])


def _block(*sides):
    return [uniform(low, high - low) for low, high in sides]


_OTHER = Mixture([0.5, 0.5], [[beta(10, 20)], [beta(20, 10)]])
_BLOCKS = [_block((0.1, 0.45), (0.35, 0.9)), _block((0.2, 0.8), (0.45, 0.5)), _block((0.7, 0.9), (0.05, 0.6))]
_CLUSTERS = [
    [beta(1, 1), beta(1, 1)],
    [beta(15, 45), beta(15, 45)],
    [beta(45, 15), beta(22.5, 37.5)],
    [beta(37.5, 22.5), beta(45, 15)],
]


def highdim(n_columns=10):
    pair = Mixture([0.6, 0.4], [[beta(40, 80), beta(40, 80)], [beta(40, 80), beta(90, 30)]])
    return Scenario(pair, n_columns - 2)


SCENARIOS = {
    "blocks": Scenario(Mixture([1 / 3] * 3, _BLOCKS)),
    "clusters": Scenario(Mixture([0.1, 0.3, 0.3, 0.3], _CLUSTERS)),
    "smooth": Scenario(Mixture([1.0], [[beta(10, 20), beta(10, 20)]])),
    "highdim": highdim(),
}
