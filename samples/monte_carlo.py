"""The Euler-Maruyama case study of Naumann's talk "Derivative Code by Overloading in C++".

It estimates E[x(1)] for dx = p(t) sin(x t) dt + p(t) cos(x t) dW. The talk's size is 10^4 paths
of 10^3 steps.
"""

import math

import subtangent


def expectation(p, noise=None, start=1.0):
    """`p` has an entry for each step, and `noise` a row of standard normal draws for each path."""
    paths, steps = noise.shape
    dt = 1.0 / steps
    total = 0.0
    for path in subtangent.checkpoint(range(paths)):
        x = start
        for i in range(steps):
            phase = x * (i * dt)
            x += p[i] * (dt * math.sin(phase) + math.sqrt(dt) * noise[path, i] * math.cos(phase))
        total += x
    return total / paths
