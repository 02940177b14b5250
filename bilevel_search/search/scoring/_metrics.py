"""scikit-learn's metrics as formulas: for many candidates and resamples, and without its checks.

A formula takes the truth and the candidates' responses. It returns None for a case that it does
not cover, and the metric itself is then called.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from sklearn import metrics

from ...utils._sklearn import Metric, metric_of
from ...utils._typing import Array
from . import _label_metrics as labels
from . import _ranking_metrics as rankings
from . import _regression_metrics as numbers
from ._survival_metrics import concordance, concordance_index
from ._truth import Scores, Truth

_VALUES = ("decision_function", "predict_proba")
_CHANCES = ("predict_proba",)
_AVERAGING = ("average", "pos_label", "zero_division")


def no_score(y: object, response: object) -> float:
    """Stand in for a metric, where only a model's responses are wanted."""
    return 0.0


class Formula(NamedTuple):
    """How a metric is computed, and what it can be given."""

    compute: Callable[..., Scores | None]
    reads: tuple[str, ...] = ("predict",)
    options: tuple[str, ...] = ()
    classifies: bool = True
    takes_squares: bool = False  # the mean squared errors, in place of the predictions
    repeats_errors: bool = True  # it declines wherever the metric would raise or warn unforeseen


_of_numbers = partial(Formula, classifies=False)
_of_squares = partial(Formula, classifies=False, takes_squares=True)
_for_resamples = partial(Formula, repeats_errors=False)


def _overlap(recall_share: float | None) -> Formula:
    return Formula(partial(labels.overlap, recall_share=recall_share), options=_AVERAGING)


def _of_information(score: Callable[..., Array]) -> Formula:
    return _for_resamples(partial(labels.information, score=score))


def _of_pairs(score: Callable[..., Array]) -> Formula:
    return _for_resamples(partial(labels.pairs, score=score))


_BY_NAME = {
    "r2_score": _of_squares(numbers.r2),
    "mean_squared_error": _of_squares(partial(numbers.squared_error, power=1.0)),
    "root_mean_squared_error": _of_squares(partial(numbers.squared_error, power=0.5)),
    "explained_variance_score": _of_numbers(numbers.explained_variance),
    "mean_absolute_error": _of_numbers(numbers.absolute_error),
    "mean_absolute_percentage_error": _of_numbers(
        partial(numbers.absolute_error, is_relative=True)
    ),
    "median_absolute_error": _of_numbers(numbers.median_absolute_error),
    "max_error": _of_numbers(numbers.max_error),
    "mean_squared_log_error": _of_numbers(partial(numbers.squared_log_error, power=1.0)),
    "root_mean_squared_log_error": _of_numbers(partial(numbers.squared_log_error, power=0.5)),
    "mean_pinball_loss": _of_numbers(numbers.pinball_loss, options=("alpha",)),
    "d2_absolute_error_score": _of_numbers(numbers.explained_absolute_error, repeats_errors=False),
    "mean_poisson_deviance": _of_numbers(partial(numbers.deviance, power=1)),
    "mean_gamma_deviance": _of_numbers(partial(numbers.deviance, power=2)),
    "mean_tweedie_deviance": _of_numbers(numbers.deviance, options=("power",)),
    "d2_tweedie_score": _of_numbers(numbers.explained_deviance, options=("power",)),
    "accuracy_score": Formula(labels.accuracy),
    "balanced_accuracy_score": Formula(labels.balanced_accuracy),
    "matthews_corrcoef": Formula(labels.matthews),
    "precision_score": _overlap(0.0),
    "f1_score": _overlap(0.5),
    "recall_score": _overlap(1.0),
    "jaccard_score": _overlap(None),
    "fbeta_score": Formula(labels.f_beta, options=("beta", *_AVERAGING)),
    "mutual_info_score": _of_information(labels.mutual_information),
    "homogeneity_score": _of_information(labels.homogeneity),
    "completeness_score": _of_information(labels.completeness),
    "v_measure_score": _of_information(labels.v_measure),
    "normalized_mutual_info_score": _of_information(labels.v_measure),
    "adjusted_mutual_info_score": _for_resamples(
        partial(labels.adjusted_information, exact=metrics.adjusted_mutual_info_score)
    ),
    "rand_score": _of_pairs(labels.rand_index),
    "adjusted_rand_score": _of_pairs(labels.adjusted_rand_index),
    "fowlkes_mallows_score": _of_pairs(labels.fowlkes_mallows),
    "roc_auc_score": Formula(rankings.roc_auc, _VALUES, ("average", "multi_class")),
    "average_precision_score": Formula(rankings.average_precision, _VALUES, ("pos_label",)),
    "top_k_accuracy_score": _for_resamples(rankings.top_k_accuracy, _VALUES, ("k",)),
    "log_loss": Formula(rankings.log_loss, _CHANCES),
    "brier_score_loss": Formula(rankings.brier_loss, _CHANCES),
    "d2_log_loss_score": _for_resamples(
        partial(rankings.explained, loss=rankings.log_loss), _CHANCES
    ),
    "d2_brier_score": _for_resamples(
        partial(rankings.explained, loss=rankings.brier_loss), _CHANCES
    ),
}

# By the id of the metric, since a user's own need not be hashable.
_FORMULAS = {
    id(getattr(metrics, name)): formula
    for name, formula in _BY_NAME.items()
    if hasattr(metrics, name)
}
_FORMULAS[id(concordance_index)] = _of_numbers(concordance)
_FORMULAS[id(no_score)] = Formula(lambda _, values: Scores(np.zeros((1, len(values)))), _VALUES)


@cache
def _likelihood_ratios() -> dict[int, Formula]:
    """List the formulas of the two metrics that only scikit-learn's named scorers hold."""
    formulas = {}
    for called, name in enumerate(["neg_negative_likelihood_ratio", "positive_likelihood_ratio"]):
        if metric := metric_of(metrics.get_scorer(name)):
            ratio = partial(labels.likelihood_ratio, called=called)
            formulas[id(metric.function)] = _for_resamples(ratio)
    return formulas


class Recipe(NamedTuple):
    """One scorer, as a formula of what one method returns."""

    formula: Formula
    method: str
    metric: Metric

    def apply(self, truth: Truth, responses: Array, are_errors: bool = False) -> Scores | None:
        """Score many candidates. None is a case that only the metric itself covers.

        If the responses `are_errors`, they are the mean squared errors of one target.
        """
        pos_label = self.metric.pos_label
        is_binary = truth.classes is not None and len(truth.classes) == 2
        if is_binary and pos_label is not None and pos_label not in truth.classes.tolist():  # type: ignore[union-attr]
            return None
        with np.errstate(all="ignore"):
            if are_errors:
                responses = responses[None, :, None]
            elif self.formula.takes_squares:
                responses = numbers.mean_squares(truth, responses)
            scores = self.formula.compute(truth, responses, **self.metric.options)
        if scores is None or self.metric.sign == 1:
            return scores
        return scores._replace(values=-scores.values)


def recipe_for(metric: Metric, method: str, classifies: bool) -> Recipe | None:
    """Find the formula of a metric, if there is one for this method and these options."""
    formula = _FORMULAS.get(id(metric.function)) or _likelihood_ratios().get(id(metric.function))
    if formula is None or formula.classifies != classifies or method not in formula.reads:
        return None
    if not metric.options.keys() <= set(formula.options):
        return None
    return Recipe(formula, method, metric)
