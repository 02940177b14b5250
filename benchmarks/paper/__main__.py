"""Reproduce the paper's five tables and its SVM pictures. An interrupted run resumes."""

import pandas as pd

from ..common import Journal, conditions, parser, print_table
from .experiments import TABLES, GroupExperiment
from .methods import COLUMNS, FAST, SLOW
from .pictures import draw
from .printed import PRINTED


def summarise(results: pd.DataFrame) -> None:
    def spread(values: pd.Series) -> str:
        digits = 1 if values.mean() > 20 else 2
        if values.isna().all():
            return "–"
        return f"{values.mean():.{digits}f} ± {values.std(ddof=0):.{digits}f}"

    results = results.assign(**{name: float("nan") for name in COLUMNS if name not in results})
    for table, trials in results.groupby("table", sort=False):
        by_grid = trials[trials["Method"] == "Grid"].set_index("seed")["Test"]
        rows = trials.assign(grid=trials["seed"].map(by_grid)).groupby("Method", sort=False)
        summary = rows[COLUMNS].agg(spread)
        summary.insert(0, "Trials", rows.size())
        # On the same trials, since the slow rows have fewer.
        summary["Test / grid's"] = (rows["Test"].mean() / rows["grid"].mean()).map("{:.3f}".format)
        printed = (PRINTED.get((table, method), "–") for method in summary.index)
        summary["Printed val., test"] = [", ".join(map(str, pair)) for pair in printed]
        print_table(str(table), summary.reset_index())


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--trials", type=int, default=100, help="for the fast rows")
    command.add_argument("--slow-trials", type=int, default=10, help="for the rows on cvxpy")
    command.add_argument("--methods", nargs="+", help="only these rows, and the grid's")
    arguments = command.parse_args()
    trials, slow_trials = (1, 1) if arguments.quick else (arguments.trials, arguments.slow_trials)
    journal = Journal(arguments, "paper")
    with conditions():
        for name, make in TABLES.items():
            FAST["Our default"](make(0), 0)  # imports are not timed
            for seed in range(max(trials, slow_trials)):
                experiment = make(seed)
                for method, run in ((SLOW if seed < slow_trials else {}) | FAST).items():
                    left_out = (
                        (method.startswith("VF") and experiment.value_function is None)
                        or ("shrinkage" in method and not isinstance(experiment, GroupExperiment))
                        or method not in (*(arguments.methods or [method]), "Grid")
                        or (arguments.quick and method in ("iP-DwCA", "VF-iDCA"))
                    )
                    if not left_out:
                        key = {"table": name, "seed": seed, "Method": method}
                        journal.run(key, run, experiment, seed)
        summarise(journal.frame())
        draw(journal.path.with_suffix(".png"), 2 if arguments.quick else 10)


if __name__ == "__main__":
    main()
