"""The cheapest water pipe, with Colebrook's law for its friction."""

import math

import subtangent

LENGTH, FLOW, ROUGHNESS = 2000.0, 0.12, 4.5e-5  # m, m3/s, m
DENSITY, VISCOSITY = 998.0, 1.0e-3  # kg/m3, Pa s
bounds = [(0.1, 0.6)]


def colebrook(z, reynolds, diameter):
    """Zero where z is 1 / sqrt(Darcy's friction factor)."""
    return z + 2 * math.log10(ROUGHNESS / (3.7 * diameter) + 2.51 * z / reynolds)


def yearly_cost(x):
    diameter = x[0]
    speed = 4 * FLOW / (math.pi * diameter**2)
    reynolds = 4 * DENSITY * FLOW / (math.pi * VISCOSITY * diameter)
    z = subtangent.root(colebrook, 3.0, 15.0, args=(reynolds, diameter))
    pressure_drop = LENGTH * DENSITY * speed**2 / (2 * diameter * z**2)
    pumping = 0.15 * 8000 * FLOW * pressure_drop / (0.7 * 1000)
    return pumping + 120 * LENGTH * diameter**1.5
