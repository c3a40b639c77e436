"""Draw SciPy's fit of the oscillation sample beside the proved one.

Run: python benchmarks/fit_picture.py docs/fit.png
"""

import sys

import numpy as np
import scipy.optimize
import timing  # noqa: F401  (it puts the samples on the path)
from matplotlib.figure import Figure

import subtangent


def draw(file):
    from oscillation import bounds, t, wave, y

    fitters = {
        ("SciPy, from its default start", "#d55e00"): scipy.optimize.curve_fit,
        ("subtangent, proved", "#0072b2"): subtangent.curve_fit,
    }
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    curves, valleys = figure.subplots(1, 2, width_ratios=(3, 2))
    times, frequencies = np.linspace(0, 6, 400), np.linspace(0.1, 12, 600)
    bases = [np.stack([np.sin(f * t), np.cos(f * t)], axis=1) for f in frequencies]
    valleys.plot(frequencies, [np.linalg.lstsq(basis, y)[1][0] for basis in bases], "#888888")
    curves.plot(t, y, ".", color="#222222")
    for (label, colour), fit in fitters.items():
        found = fit(wave, t, y, bounds=bounds)[0]
        curves.plot(times, wave(times, *found), colour, label=label)
        valleys.plot(found[1], np.sum((wave(t, *found) - y) ** 2), "o", color=colour)
    curves.set(xlabel="t", ylabel="y")
    valleys.set(xlabel="frequency", ylabel="least sum of squares")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(file, dpi=90)


if __name__ == "__main__":
    draw(sys.argv[1])
