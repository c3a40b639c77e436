"""The models of `mcpp.py`. `mcpp.cpp` has the same ones for MC++."""

import numpy as np

NEURONS = 40
FIRST = np.sin(np.arange(1.0, 4 * NEURONS + 1)).reshape(NEURONS, 4)
SECOND = np.cos(np.arange(1.0, NEURONS**2 + 1)).reshape(NEURONS, NEURONS) / 6
LAST = np.sin(np.arange(2.0, NEURONS + 2))


def example(x):
    return np.exp(x[0]) * x[0] * x[1]


def chain(x):
    total = x[0]
    for i in range(1, len(x)):
        total += x[i] / x[i - 1]
    return np.exp(np.log(total))


def rosenbrock(x):
    head, tail = x[:-1], x[1:]
    return np.sum(100 * (tail - head**2) ** 2 + (1 - head) ** 2)


def ackley(x):
    radius, ripple = np.sqrt(np.mean(x**2)), np.mean(np.cos(2 * np.pi * x))
    return -20 * np.exp(-0.2 * radius) - np.exp(ripple)


def kinetics(x):
    """Two reactions in series, by 200 Euler steps, against eight equal samples."""
    reactant, product, misfit = 1.0, 0.0, 0.0
    for step in range(1, 201):
        rate = x[0] * reactant
        reactant, product = reactant - 0.02 * rate, product + 0.02 * (rate - x[1] * product)
        if step % 25 == 0:
            misfit += (product - 0.4) ** 2
    return misfit


def network(x):
    return LAST @ np.tanh(SECOND @ np.tanh(FIRST @ x))


#: the function, its number of variables, and the range of each
CASES = [
    (example, 2, -1.0, 1.0),
    (chain, 10, 1.0, 2.0),
    (chain, 100, 1.0, 2.0),
    (chain, 2000, 1.0, 2.0),
    (rosenbrock, 10, -1.0, 2.0),
    (ackley, 10, 0.1, 0.8),
    (kinetics, 2, 0.5, 1.0),
    (network, 4, -0.2, 0.3),
]
