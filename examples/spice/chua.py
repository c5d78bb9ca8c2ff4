"""Chua's circuit with a current u G into its first capacitor, where G is the conductance that joins the two."""

from rtencoder import Autonomous


def field(x, y, z, alpha=9.0, beta=14.0, m0=-1.2, m1=-0.7, u=0.0):
    diode = m1 * x + (m0 - m1) * min(max(x, -1.0), 1.0)
    return alpha * (y - x - diode + u), x - y + z, -beta * y


system = Autonomous(field=field, start=(0.7, 0.0, 0.0), section="y")
