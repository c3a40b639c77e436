"""The five examples of the paper on subdomain separability in global optimisation."""

import numpy as np


def styblinski_tang(x):
    return 0.5 * np.sum(x**4 - 16 * x**2 + 5 * x)


def exponential(x):
    return -np.exp(-0.5 * np.sum(x**2))


def recursive_exponential(x):
    value = np.exp(x[0] ** 2)
    for i in range(1, len(x)):
        value = np.exp(x[i] ** 2 + value - 1)
    return value


def shubert(x):
    """The paper's form, which lacks the usual factor j."""
    product = 1.0
    for value in x:
        product *= sum(np.cos((j + 1) * value + j) for j in range(1, 6))
    return product


def salomon(x):
    radius = np.sqrt(np.sum(x**2))
    return 1 - np.cos(2 * np.pi * radius) + 0.1 * radius
