"""Poisson, gamma and Tweedie regression on real counts and costs."""

from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.linear_model import GammaRegressor, PoissonRegressor, TweedieRegressor
from sklearn.preprocessing import scale

import bilevel_search

from .common import Journal, conditions, geometric_mean, least_seconds, parser, publish
from .datasets import numeric_table

OTHER_VISITS = ("nvisits", "ovisits", "novisits")
MOSTLY_MISSING = ("Mas_Vnr_Type", "Misc_Feature")
CASES = {
    "Poisson, office visits": (PoissonRegressor(), ("AER", "NMES1988", "visits", OTHER_VISITS)),
    "Poisson, doctor visits": (PoissonRegressor(), ("AER", "DoctorVisits", "visits")),
    "Gamma, house prices": (GammaRegressor(), ("modeldata", "ames", "Sale_Price", MOSTLY_MISSING)),
    "Gamma, salaries": (GammaRegressor(), ("modeldata", "stackoverflow", "Salary")),
    "Tweedie, medical costs": (TweedieRegressor(power=1.5), ("Ecdat", "MedExp", "med")),
    "Tweedie, card spending": (
        TweedieRegressor(power=1.5),
        ("AER", "CreditCard", "expenditure", ("card", "share")),
    ),
}
ALPHAS = np.logspace(-4, 2, 20)


def compare(model: Any, source: tuple[Any, ...]) -> dict[str, float]:
    X, y = numeric_table(*source)
    X = scale(X)
    cv = model_selection.KFold(5, shuffle=True, random_state=0)
    kinds = (
        model_selection.GridSearchCV,
        bilevel_search.BilevelSearchCV,
        bilevel_search.GridSearchCV,
    )
    theirs, ours, twin = (kind(model, {"alpha": ALPHAS}, cv=cv) for kind in kinds)
    seconds = [least_seconds(search.fit, X, y) for search in (theirs, ours, twin)]
    coarse = bilevel_search.BilevelSearchCV(model, {"alpha": ALPHAS[[0, -1]]}, cv=cv).fit(X, y)
    differences = twin.cv_results_["mean_test_score"] - theirs.cv_results_["mean_test_score"]
    return {
        "BilevelSearchCV": seconds[0] / seconds[1],
        "twin": seconds[0] / seconds[2],
        "The twin's rows differ by": np.abs(differences).max(),
        "Two points less the fine grid, D²": coarse.best_score_ - theirs.best_score_,
    }


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "counts")
    with conditions():
        for name in list(CASES)[: 1 if arguments.quick else None]:
            journal.run({"Search": name}, compare, *CASES[name])
    table = journal.frame().set_index("Search")
    table.loc["geometric mean"] = table.iloc[:, :2].apply(geometric_mean)
    publish(arguments, "counts", table.reset_index())


if __name__ == "__main__":
    main()
