"""A fit with many valleys, and its noisy data."""

import numpy as np


def wave(t, amplitude, frequency, phase):
    return amplitude * np.sin(frequency * t + phase)


t = np.linspace(0, 6, 40)
y = wave(t, 2.0, 5.0, 0.5) + 0.3 * np.random.RandomState(0).normal(size=len(t))
bounds = [0, 0.1, -np.pi], [5, 12, np.pi]
