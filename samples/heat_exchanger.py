"""The yearly cost of a heat exchanger followed by a cooler and a heater. The data are made up."""

from subtangent import lmtd

HOT_IN, HOT_OUT, COLD_IN, COLD_OUT = 450.0, 330.0, 300.0, 420.0  # K
STEAM, WATER_IN, WATER_OUT = 500.0, 285.0, 305.0  # K
TRANSFER = 0.8  # kW/(m2 K)


def _capital(duty, first_difference, second_difference):
    area = duty / (TRANSFER * lmtd(first_difference, second_difference))
    # Large units are built as several shells, which cost more than the power law says.
    surcharge = 15.0 * (area - 40.0) if area > 40.0 else 0.0
    return 700.0 * area**0.6 + surcharge


def cost(x, hot_flow=20.0):
    """x is the exchanged duty in [200, 2000] kW and the cold flow in [18, 30] kW/K."""
    duty, cold_flow = x
    hot, cold = HOT_IN - duty / hot_flow, COLD_IN + duty / cold_flow
    cooling, heating = hot_flow * (hot - HOT_OUT), cold_flow * (COLD_OUT - cold)
    exchanger = _capital(duty, HOT_IN - cold, hot - COLD_IN)
    cooler = _capital(cooling, hot - WATER_OUT, HOT_OUT - WATER_IN)
    heater = _capital(heating, STEAM - cold, STEAM - COLD_OUT)
    return exchanger + cooler + heater + 2.0 * cooling + 8.0 * heating - 600.0 * cold_flow
