"""Real tables for the bandwidth benchmark: (package, name, target, columns to drop).

Constants may be chosen on the first part of each list, and never on the part held apart.
"""

from typing import Any

import numpy as np
from sklearn import datasets

from .datasets import numeric_table

MOST_ROWS = 1000
REGRESSION = {
    "diabetes": None,
    "concrete": ("modeldata", "concrete", "compressive_strength"),
    "Auto": ("ISLR", "Auto", "mpg", ("name",)),
    "Hitters": ("ISLR", "Hitters", "Salary"),
    "College": ("ISLR", "College", "Outstate"),
    "Boston": ("MASS", "Boston", "medv", ("black",)),
    "CPS1985": ("AER", "CPS1985", "wage"),
    "HousePrices": ("AER", "HousePrices", "price"),
    "quakes": ("datasets", "quakes", "depth"),
}
REGRESSION_APART = {
    "airquality": ("datasets", "airquality", "Ozone"),
    "cpus": ("MASS", "cpus", "perf", ("name", "estperf")),
    "Sacramento": ("modeldata", "Sacramento", "price", ("city", "zip")),
    "Computers": ("Ecdat", "Computers", "price"),
    "diamonds": ("ggplot2", "diamonds", "price"),
    "Wage": ("ISLR", "Wage", "wage", ("logwage", "region")),
    "CASchools": ("AER", "CASchools", "read", ("district", "school", "county", "math")),
    "penguins": ("modeldata", "penguins", "body_mass_g"),
    "car prices": ("modeldata", "car_prices", "Price"),
}
CLASSIFICATION = {
    "breast_cancer": None,
    "wine": None,
    "glass": ("MASS", "fgl", "type"),
    "Pima": ("MASS", "Pima.te", "type"),
    "orange juice": ("ISLR", "OJ", "Purchase"),
    "Alzheimer markers": ("modeldata", "ad_data", "Class"),
    "credit": ("modeldata", "credit_data", "Status"),
}
CLASSIFICATION_APART = {
    "cells": ("modeldata", "cells", "class", ("case",)),
    "spam": ("DAAG", "spam7", "yesno"),
    "HMDA": ("AER", "HMDA", "deny"),
    "SwissLabor": ("AER", "SwissLabor", "participation"),
    "job queue": ("modeldata", "hpc_data", "class"),
    "car origin": ("ISLR", "Auto", "origin", ("name",)),
    "biopsy": ("MASS", "biopsy", "class", ("ID",)),
}


def load(name: str) -> tuple[Any, Any]:
    """At most MOST_ROWS rows, drawn with a fixed seed."""
    source = (REGRESSION | REGRESSION_APART | CLASSIFICATION | CLASSIFICATION_APART)[name]
    X, y = numeric_table(*source) if source else getattr(datasets, f"load_{name}")(return_X_y=True)
    rows = np.random.default_rng(0).permutation(len(y))[:MOST_ROWS]
    return X[rows], y[rows]
