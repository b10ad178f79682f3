"""The kernels of an EM step, against SciPy and NumPy."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from polyatree.methods.boosting.components import Gaussians, Rows, _em_step, _log_density, _products
from polyatree.methods.boosting.em import log_density_terms


@pytest.mark.parametrize(("n_components", "n_columns"), [(1, 1), (1, 3), (5, 2), (3, 7)])
def test_an_em_step_is_the_textbooks(n_components, n_columns):
    rng = np.random.default_rng(n_columns)
    x, weight = rng.normal(size=(1500, n_columns)), rng.uniform(0.5, 2, 1500)
    roots = rng.normal(size=(n_components, n_columns, n_columns + 2))
    means, prior = rng.normal(size=(n_components, n_columns)), roots @ roots.transpose(0, 2, 1)
    mixture = Gaussians(rng.dirichlet([5] * n_components), means, prior)
    scores = np.array(
        [np.log(p) + multivariate_normal(m, c).logpdf(x) for p, m, c in zip(*mixture, strict=True)]
    )
    assert pytest.approx(scores) == log_density_terms(*mixture) @ _products(x).T
    assert pytest.approx(np.logaddexp.reduce(scores)) == _log_density(mixture, Rows(_products(x), weight))

    found, parts, strength = (
        _em_step(mixture, prior, Rows(_products(x), weight)),
        softmax(scores, 0) * weight,
        n_columns / 2 + 1,
    )
    assert found.shares == pytest.approx(parts.sum(axis=1) / weight.sum())
    for k, part in enumerate(parts):
        scatter = part.sum() * np.cov(x.T, aweights=part, bias=True)
        assert found.means[k] == pytest.approx(np.average(x, axis=0, weights=part))
        assert found.covariances[k] == pytest.approx(
            (scatter + strength * prior[k]) / (part.sum() + strength), abs=1e-7
        )
