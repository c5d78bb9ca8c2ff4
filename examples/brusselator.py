"""The forced Brusselator: rtencoder build brusselator.py -o brusselator.msgpack"""

from math import cos, pi

from rtencoder import Driven


def field(t, x, y, a=0.4, b=1.2, force=0.05, omega=0.8):
    return a + x * x * y - (b + 1) * x + force * cos(omega * t), b * x - x * x * y


system = Driven(field=field, period=lambda omega: 2 * pi / omega, start=(0.4, 2.8))
