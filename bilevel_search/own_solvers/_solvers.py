"""What is known of each estimator's own solver, on a family's data."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from ..engines.linear._batches import BATCHED
from ..models._family import Family
from ..models._vectors import WithVectors
from ..models.coefficients._family import CoefficientFamily
from ..models.kernel._ridge import KernelRidgeFamily
from ..models.kernel._svm_family import SvmFamily
from ..models.kernel._svr import SvrFamily
from ..models.linear._classifiers import NEWTON_SOLVERS, LinearSvcFamily, LogisticFamily
from ..models.linear._elastic_net import ElasticNetFamily, LassoFamily
from ..models.linear._glm import GlmFamily
from ..models.linear._least_squares import DescendedRidgeFamily, factorises
from ..models.linear._penalties import PenalisedFamily
from ..models.linear._ridge import RidgeFamily
from ..utils._typing import Estimator
from ._retraced import BatchedSteps, CyclicDescent, Retraced, ShuffledDual

_WIDEST_SCALES = 100.0  # the ratio of two columns' ranges beyond which they count as unscaled
_STEADY_ROWS = 100  # of a validation fold, whose score one row then moves by 0.01 at most
_SQUARE = 3.0  # the ratio of X's sides below which it counts as nearly square
# Both keep a fit far from separating its classes, where any solver's tolerance shows in the score.
_ROWS_PER_COEFFICIENT = 20
_OVERLAPPING_LOSS = 0.4  # of the validation loss of guessing
_FEW_LBFGS_STEPS = 60  # of the hardest candidate; the others then cost about as much as ours
_FAINT_GRADIENT = 100  # times tol. A larger one would send more of a twin's fits to the estimator.


def share_of_iterations(fitted: Estimator) -> float:
    """Return the share of its limit of iterations that a fitted model's solver has used."""
    counts = getattr(fitted, "n_iter_", None)
    limit = getattr(fitted, "max_iter", None)
    if limit is None:  # Ridge leaves it to the solver
        limit = 1000 if getattr(fitted, "solver_", "") in ("sag", "saga") else np.inf
    if counts is None:
        return 0.0
    return float(np.max(counts) / limit)


def _asks_for_dual(model: Estimator) -> bool:
    """Tell whether `dual` is true. By default it may be a word, such as "deprecated"."""
    dual = getattr(model, "dual", False)
    return not isinstance(dual, str) and bool(dual)


class OwnSolver:
    """An iterative solver of which nothing more is known. `model` is the family's estimator."""

    remedies: tuple[str, ...] = ("raise max_iter", "lower tol")  # besides scaling

    def __init__(self, family: Any, model: Estimator) -> None:
        self.family = family
        self.model = model
        self.folds = family.folds

    def is_direct(self) -> bool:
        """Tell whether it ends at the optimum, with no need to try."""
        return False

    def retracing(self) -> Retraced | None:
        """Make a family that takes its very steps, if that can be done quickly."""
        return None

    def suits_the_data(self) -> bool:
        """Tell whether it behaves alike on every split of these columns."""
        return self.folds[0].has_plain_scales

    def draws_steps(self) -> bool:
        """Tell whether it takes them at random, so that where it ends varies between splits."""
        is_random = getattr(self.model, "selection", "") == "random" or _asks_for_dual(self.model)
        return is_random or self.may_stop_at_once()

    def may_stop_at_once(self) -> bool:
        """Tell whether it can also stop short under a strong penalty."""
        return getattr(self.model, "solver", None) in ("sag", "saga")

    def is_worth_probing(self) -> bool:
        """Tell whether a real fit that reaches the optimum on one split speaks for the others."""
        n_rows = min(len(fold.test.ids) for fold in self.folds)
        return self.suits_the_data() and (n_rows >= _STEADY_ROWS or not self.draws_steps())

    def is_quick(self, share: float) -> bool:
        """Tell whether fits within this share of `max_iter` take no longer than our paths."""
        return False

    def nears_its_end_early(self) -> bool:
        """Tell whether a part of its iterations is likely to show where it will end."""
        return True

    def vouches_for(self, loss: float) -> bool:
        """Tell whether it will get near an optimum with this validation loss, untried."""
        return False

    def remedy(self) -> str:
        """Advise on a fit that does not converge. It names scaling only if that is lacking."""
        fold = self.folds[0]
        is_scaled = fold.has_plain_scales
        if is_scaled and not (sparse.issparse(fold.X) or fold.turned_from):
            ranges = np.ptp(fold.X, axis=0)
            ranges = ranges[ranges > 1e-12 * fold.column_sizes.max()]
            is_scaled = ranges.max(initial=0) <= _WIDEST_SCALES * ranges.min(initial=np.inf)
        advice = list(self.remedies)
        if not is_scaled:
            advice.insert(0, "scale the features")
        text = ", or ".join(advice)
        return text[0].upper() + text[1:]


class _Direct(OwnSolver):
    """It factorises, or is our own, or is libsvm, which its family follows where that matters."""

    def is_direct(self) -> bool:
        return True


class _KernelRidge(_Direct):
    remedies = ("raise the least alpha",)


class _Svm(OwnSolver):
    def __init__(self, family: SvmFamily, model: Estimator) -> None:
        super().__init__(family, model)
        self.remedies = ("lower the largest C",) if self.is_direct() else ("scale y", "lower tol")

    def is_direct(self) -> bool:
        return not (isinstance(self.family, SvrFamily) and self.family.tightens_tol)


class _Ridge(OwnSolver):
    remedies = ("lower tol", "use solver='cholesky' on dense X")

    def is_direct(self) -> bool:
        return factorises(self.model, self.folds)

    def is_worth_probing(self) -> bool:
        """Tell whether one split speaks for the others.

        Positive coefficients come from L-BFGS-B, which ends at the first step that gains little.
        The least singular value of a small, nearly square X varies widely between the splits.
        """
        is_erratic = any(
            len(fold.test.ids) < _STEADY_ROWS
            and 1 / _SQUARE < fold.X.shape[1] / len(fold.train.ids) < _SQUARE
            for fold in self.folds
        )
        return not (self.model.positive or is_erratic) and super().is_worth_probing()


class _CoordinateDescent(OwnSolver):
    """ElasticNet's and Lasso's, whose steps are the same in any units."""

    def suits_the_data(self) -> bool:
        return self.folds[0].X.dtype == np.float64 or super().suits_the_data()

    def retracing(self) -> Retraced | None:
        is_native = self.family.options.settings.backend == "native"
        if is_native and self.model.selection == "cyclic" and self.suits_the_data():
            return CyclicDescent(self.family, self.model)
        return None


class _Logistic(OwnSolver):
    def retracing(self) -> Retraced | None:
        model = self.model
        is_newton = model.solver == "liblinear"
        is_known = is_newton or model.solver in ("lbfgs", "auto")  # for a ridge, "auto" is lbfgs
        if not is_known or _asks_for_dual(model) or self.family.own_values(model)["l1_ratio"]:
            return None
        # lbfgs works in X's own precision, which on awkward scales ends it early.
        is_rounded = not is_newton and self.folds[0].X.dtype == np.float32
        if is_rounded and not self.suits_the_data():
            return None
        fold = self.folds[0]
        if fold.turned_from and not is_newton:
            # lbfgs stops by the gradient's largest entry, which is larger in fewer columns.
            model = copy.copy(model)
            model.tol *= np.sqrt(fold.turned_from / fold.X.shape[1])
        return BatchedSteps(self.family, model, is_newton)

    def vouches_for(self, loss: float) -> bool:
        """Tell whether it is sure to get near the optimum.

        Newton's steps converge fast on many standardised rows whose classes overlap.
        """
        if _asks_for_dual(self.model) or self.model.solver not in NEWTON_SOLVERS:
            return False
        options = self.family.options
        is_for_labels = not (options.as_estimator or options.reads_values)
        if is_for_labels and self.family.is_large and self.suits_the_data():
            return True  # what they leave undone changes too few of so many labels
        data = self.family.data[0]
        sizes = data.fold.column_sizes
        is_tall = len(data.fold.train.ids) >= _ROWS_PER_COEFFICIENT * data.depth * len(sizes)
        is_standard = np.all((sizes == 0) | (np.abs(sizes - 1) < 0.25))
        overlaps = loss >= _OVERLAPPING_LOSS * np.log(len(data.classes))
        return bool(is_tall and is_standard and overlaps)


class _LinearSvc(OwnSolver):
    def draws_steps(self) -> bool:
        return True

    def _solves_dual(self, n_rows: int, n_features: int) -> bool:
        if isinstance(self.model.dual, str):
            return self.model.loss == "hinge" or n_rows < n_features
        return bool(self.model.dual)

    def retracing(self) -> Retraced | None:
        model = self.model
        family = self.family
        choices = {self._solves_dual(len(fold.train.ids), fold.X.shape[1]) for fold in self.folds}
        if model.penalty != "l2" or len(choices) > 1:
            return None
        if not choices.pop():
            return None if model.loss == "hinge" else BatchedSteps(family, model, True)
        if family.options.follows_global_seed and model.random_state is None:
            return None
        is_sparse = all(sparse.issparse(fold.X) for fold in self.folds)
        # A row that is drawn twice is two variables there, and one of twice the cost here.
        has_repeats = any(len(np.unique(f.train.ids)) < len(f.train.ids) for f in self.folds)
        is_quicker = self.folds[0].turned_from or (
            is_sparse and (family.is_text or family.is_large)
        )
        if is_quicker and not has_repeats:
            return ShuffledDual(family, model)
        return None


class _Glm(OwnSolver):
    def retracing(self) -> Retraced | None:
        """Retrace lbfgs for the convergence check on large data. A twin probes with real fits."""
        family = self.family
        is_wanted = family.is_large and not family.options.as_estimator
        if is_wanted and self._is_lbfgs() and BATCHED.takes(family.data[0].loss):
            return BatchedSteps(family, self.model, False) if self.suits_the_data() else None
        return None

    def _is_lbfgs(self) -> bool:
        solver = getattr(self.model, "solver", "")
        return solver in ("lbfgs", "auto") and self.family.is_plain_ridge()

    def draws_steps(self) -> bool:
        return False

    def is_quick(self, share: float) -> bool:
        return self._is_lbfgs() and share * self.model.max_iter <= _FEW_LBFGS_STEPS

    def may_stop_at_once(self) -> bool:
        """Tell whether it may stop at its start.

        Its `tol` bounds the gradient itself, which is faint where y hardly varies.
        """
        slopes = self.family.null_model().slopes
        fold = self.folds[0]
        spread = np.sqrt(np.average(slopes**2, weights=fold.train.weights))
        tol = getattr(self.model, "tol", 0.0)
        return bool(spread * fold.column_sizes.max() < _FAINT_GRADIENT * tol)

    def is_worth_probing(self) -> bool:
        """Tell whether one split speaks for the others.

        With few rows for the columns, the iterations that it needs vary between the splits.
        """
        is_tall = all(len(fold.train.ids) >= 2 * fold.X.shape[1] for fold in self.folds)
        return is_tall and super().is_worth_probing() and not self.may_stop_at_once()


class _OfCoefficients(OwnSolver):
    def is_direct(self) -> bool:
        return self.family.is_solved_exactly

    def draws_steps(self) -> bool:
        return getattr(self.model, "dual", False) is not False or super().draws_steps()

    def nears_its_end_early(self) -> bool:
        return False


# The first that fits. So a new linear model is probed, and needs no entry.
_SOLVERS: list[tuple[type | tuple[type, ...], type[OwnSolver]]] = [
    (CoefficientFamily, _OfCoefficients),
    (SvmFamily, _Svm),
    (KernelRidgeFamily, _KernelRidge),
    (WithVectors, _Direct),  # the estimators that have those are ours
    ((RidgeFamily, DescendedRidgeFamily), _Ridge),
    ((ElasticNetFamily, LassoFamily), _CoordinateDescent),
    (LogisticFamily, _Logistic),
    (LinearSvcFamily, _LinearSvc),
    (GlmFamily, _Glm),
    (PenalisedFamily, OwnSolver),
    (Family, _Direct),
]


def own_solver(family: Family, model: Estimator) -> OwnSolver:
    """Describe the solver of a model of this family."""
    kind = next(solver for families, solver in _SOLVERS if isinstance(family, families))
    return kind(family, model)
