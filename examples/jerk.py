"""Sprott's jerk flow, an autonomous system: rtencoder build jerk.py -o jerk.msgpack"""

from rtencoder import Autonomous


def field(x, y, z, a=2.017):
    return y, z, -a * z + y * y - x


system = Autonomous(field=field, start=(0.0, 0.0, 1.0), section="y", rising=False, dt=0.02)
