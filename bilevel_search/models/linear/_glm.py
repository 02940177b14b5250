"""PoissonRegressor, GammaRegressor and TweedieRegressor: a deviance with a ridge penalty."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from sklearn.linear_model import GammaRegressor, PoissonRegressor, TweedieRegressor

from ...engines.linear._losses import SQUARED_ERROR, TWEEDIE, Loss
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._sklearn import fill_glm
from ...utils._typing import Array, Estimator, Params
from .._coordinates import Domain
from .._family import Options
from .._folds import Fold, read_numbers
from .._parameters import ParameterRule
from .._ranges import NullModel
from ._linear_fits import LinearFits
from ._linear_folds import Problem, Targets
from ._loss_family import Form, LossFamily
from ._penalties import ALPHA, L1_RATIO

_L1_SOLVERS = ("auto", "newton-cd", "newton-cd-gram")


class GlmFits(LinearFits):
    """Fitted regressions on one fold. A prediction is the inverse link of a raw prediction."""

    def response(self, method: str, on_train: bool) -> Array:
        return self._fold.loss.inverse_link(super().response("decision_function", on_train))

    def fill(self, index: int, estimator: Estimator) -> None:
        coefs, intercepts = self._fold.design.model(self.solved.coefs[index])
        estimator.coef_ = coefs[0]
        estimator.intercept_ = intercepts[0]
        estimator.n_iter_ = 1
        fill_glm(estimator)


def _null_loss(fold: Fold, loss: Loss) -> float:
    """Compute the validation loss of the validation rows' own mean; 0 if they have no spread."""
    y = fold.y[fold.test.positions]
    if not (loss.admits(y) and np.ptp(y[fold.test.weights > 0]) > 0):
        return 0.0
    mean = np.average(y, weights=fold.test.weights)
    raw = np.full((1, 1, len(y)), loss.link(mean))
    return max(float(np.average(loss.values(y, raw)[0], weights=fold.test.weights)), 0.0)


class GlmFamily(LossFamily):
    """A subclass gives the loss."""

    parameters = ParameterRule(
        "alpha l1_ratio fit_intercept power link", "solver tol max_iter", "verbose warm_start"
    )
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}
    strategy = LossFamily.strategy._replace(
        tuning=LossFamily.strategy.tuning._replace(tol=3e-4),
        has_plateaus=True,  # with many rows, every small alpha gives the same model
    )
    fits_type = GlmFits
    gives_probabilities = False
    read_target = staticmethod(read_numbers)

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        loss = self.loss(estimator)
        self._null_losses = np.array([_null_loss(fold, loss) for fold in folds])
        self.loss_weight = 1 / (self._null_losses.mean() or 1.0)
        super().__init__(estimator, folds, options)

    @classmethod
    def loss(cls, estimator: Estimator) -> Loss:
        """Return the estimator's loss. Raises NotModelled if that is not convex."""
        raise NotImplementedError

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        """Return the numbers that matter.

        `l1_ratio` came with scikit-learn 1.10, and some of its solvers take only 0.
        """
        if hasattr(estimator, "l1_ratio") and estimator.solver in _L1_SOLVERS:
            return cls.scalars
        return {"alpha": ALPHA}

    @classmethod
    def form(cls, estimator: Estimator) -> Form:
        return Form(cls.loss(estimator), False, float(bool(estimator.fit_intercept)), True)

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        cls.loss(estimator)
        if getattr(estimator, "l1_ratio", 0) and "l1_ratio" not in cls.tunable(estimator):
            raise NotModelled(f"solver={estimator.solver!r} takes no l1_ratio")

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        return bool(fold.train.weights @ np.abs(fold.y[fold.train.positions]) > 0) and bool(
            fold.test.weights.any()
        )

    def targets_of(self, fold: Fold, form: Form) -> Targets:
        if not form.loss.admits(fold.y):  # real fits then raise scikit-learn's own error
            raise NotModelled("some y is outside the domain of the loss")
        train = fold.train.spread(len(fold.y))
        test = fold.test.spread(len(fold.y))
        test /= test.sum()
        if self.options.relative_loss and self._null_losses.all():  # as D² weighs the folds
            test *= self._null_losses.mean() / _null_loss(fold, form.loss)
        problem = Problem(np.ascontiguousarray(fold.y), train / train.sum(), test)
        intercept = form.intercept * form.loss.link(float(problem.train @ fold.y))
        return Targets([problem], float(train.sum()), first_intercept=intercept)

    def is_plain_ridge(self) -> bool:
        return not (getattr(self.estimator, "l1_ratio", 0) or "l1_ratio" in self.options.moving)

    def l1_ratio(self, values: Params) -> float:
        return values.get("l1_ratio", 0.0)

    def null_model(self) -> NullModel:
        fold = self.folds[0]
        y = fold.y[fold.train.positions]
        loss = self.loss(self.estimator)
        mean = np.average(y, weights=fold.train.weights)
        terms = loss.terms(y, np.full((1, 1, len(y)), loss.link(mean)))
        curvature = np.average(terms.curvatures[0, 0], weights=fold.train.weights)
        return NullModel(terms.gradients[0, 0], float(curvature))


class PoissonFamily(GlmFamily):
    """PoissonRegressor."""

    estimator_type = PoissonRegressor

    @classmethod
    def loss(cls, estimator: Estimator) -> Loss:
        return TWEEDIE._replace(power=1.0)


class GammaFamily(GlmFamily):
    """GammaRegressor."""

    estimator_type = GammaRegressor

    @classmethod
    def loss(cls, estimator: Estimator) -> Loss:
        return TWEEDIE._replace(power=2.0)


class TweedieFamily(GlmFamily):
    """TweedieRegressor, at the powers and links whose loss is convex."""

    estimator_type = TweedieRegressor

    @classmethod
    def loss(cls, estimator: Estimator) -> Loss:
        if estimator.power == 0 and estimator.link != "log":
            return SQUARED_ERROR
        if 1 <= estimator.power <= 2 and estimator.link != "identity":
            return TWEEDIE._replace(power=float(estimator.power))
        raise NotModelled(
            f"power={estimator.power} with link={estimator.link!r} is not a convex loss of ours"
        )
