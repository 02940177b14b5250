import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from bilevel_search import AnisotropicSVC
from tests.support import classification


def shared_with_svc(estimator):
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    reason = "as in SVC, gamma='scale' ignores sample_weight"
    return dict.fromkeys(names, reason) if estimator.gamma == "scale" else {}


@parametrize_with_checks(
    [AnisotropicSVC(), AnisotropicSVC(gamma=0.1, tol=1e-12)], expected_failed_checks=shared_with_svc
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_it_is_an_svc_on_the_weighted_kernel(n_classes):
    X, y = classification(n_classes=n_classes)
    weights = np.array([0, 0.3, 1, 2, 5, 0.1])
    kernel = np.exp(-0.2 * cdist(X, X, "sqeuclidean", w=weights))
    ours = AnisotropicSVC(3.0, 0.2, feature_weights=weights, tol=1e-7).fit(X, y)
    truth = SVC(C=3.0, kernel="precomputed", tol=1e-7).fit(kernel, y)
    assert_allclose(ours.decision_function(X), truth.decision_function(kernel), atol=1e-5)


def test_the_default_is_svc():
    X, y = classification()
    ours, truth = (kind().fit(X, y).decision_function(X) for kind in (AnisotropicSVC, SVC))
    assert_allclose(ours, truth, atol=1e-9)


@pytest.mark.parametrize("weights", [[1, 2], [1, 1, 1, 1, 1, np.nan], [1, 1, 1, 1, 1, -1]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="feature_weights"):
        AnisotropicSVC(feature_weights=weights).fit(*classification())
