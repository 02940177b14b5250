"""The SVM's data, and its decision region before and after ten steps of Algorithm 1."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from bilevel_search.solver._literal import Literal
from bilevel_search.solver._loop import iterate

from .data import HALF_SIDE, inside_ellipses
from .experiments import SvmExperiment


def draw(path: Path, n_steps: int = 10) -> None:
    experiment = SvmExperiment(seed=0)
    program, start = experiment.program()
    method = Literal(program, start)
    iterate(method, n_steps, lambda step: None)

    ticks = np.linspace(-1.3 * HALF_SIDE, 1.3 * HALF_SIDE, 200)
    mesh = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    best = experiment.default_search().fit(*experiment.sample.part("seen")).best_params_
    points = {
        "Start": start[:2],
        f"After {n_steps} steps of Algorithm 1": method.z[:2],
        "Our default": np.array([best["gamma"], best["C"]]),
    }
    figure, axes = plt.subplots(1, 4, figsize=(15, 4.3), layout="constrained")
    axes[0].add_patch(plt.Rectangle((-HALF_SIDE,) * 2, *(2 * HALF_SIDE,) * 2, fill=False))
    axes[0].set_title("The data")
    for ax, (title, x) in zip(axes[1:], points.items()):
        predict = experiment.trained(experiment.estimator(x))
        region = predict(mesh.reshape(-1, 2)).reshape(mesh.shape[:2]) < 0
        ax.contourf(ticks, ticks, region, [0.5, 1.5], colors="mistyrose")
        hinge = experiment.errors(predict)[0]
        ax.set_title(f"{title}\nσ = {x[0]:.2f}, C = {x[1]:.2f}, validation hinge {hinge:.2f}")
    for ax in axes:
        ax.contour(ticks, ticks, inside_ellipses(mesh), [0.5], colors="blue", linewidths=1)
        ax.scatter(*experiment.sample.X.T, c=np.where(experiment.sample.y < 0, "red", "grey"), s=8)
        ax.set_aspect("equal")
    figure.savefig(path, dpi=80)
