"""The circuit of chua.py, seen through a probe's low-pass filter. Its voltage w is a fourth variable."""

from rtencoder import Autonomous


def field(x, y, z, w, alpha=9.0, beta=14.0, m0=-1.2, m1=-0.7, lag=0.25, u=0.0):
    diode = m1 * x + (m0 - m1) * min(max(x, -1.0), 1.0)
    return alpha * (y - x - diode + u), x - y + z, -beta * y, (x - w) / lag


system = Autonomous(field=field, start=(0.7, 0.0, 0.0, 0.7), section="y")
