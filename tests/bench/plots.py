# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Draws into build/plots, from where the manual's copies come."""
import statistics

import matplotlib
from matplotlib.figure import Figure

from rig.netns import BUILD

matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pchlb",
                            "axes.spines.top": False, "axes.spines.right": False})


def save(figure, name):
    (BUILD / "plots").mkdir(exist_ok=True)
    figure.savefig(BUILD / f"plots/{name}.svg", metadata={"Date": None, "Creator": None})


def bars(name, title, samples):
    figure = Figure((7, 2.4), layout="constrained")
    axes = figure.subplots()
    labels = [label if "Katran" in label else f"pchlb {label}" for label in samples]
    axes.bar_label(axes.barh(labels, [statistics.median(values) for values in samples.values()],
                             color=["0.6" if "Katran" in label else "C0" for label in labels]),
                   fmt="%.0f", padding=3)
    axes.invert_yaxis()
    axes.set_xlabel(title)
    save(figure, name)


def lines(name, across, up, series, scale="log", events=()):
    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots()
    for label, points in series.items():
        axes.plot(list(points), list(points.values()), marker=".", label=label)
    for place, label in dict(events).items():
        axes.axvline(place, color="0.6", linewidth=0.8)
        axes.text(place, 1, f" {label}", transform=axes.get_xaxis_transform(), va="bottom")
    axes.set(xlabel=across, ylabel=up, xscale=scale, yscale=scale)
    axes.legend(frameon=False)
    save(figure, name)
