"""A Colpitts oscillator whose transistor turns on gradually, as a real one does. Its base is grounded.

rtencoder build colpitts.py --recording scope.csv --signal v_c -o mine.msgpack
"""

import math

from rtencoder import Autonomous


def field(
    v_ce,
    v_be,
    i_l,
    L=98.5e-6,
    C1=54e-9,
    C2=54e-9,
    R_L=35.0,
    R_EE=400.0,
    R_on=100.0,
    V_th=0.75,
    knee=0.03,
    beta=200.0,
    V_CC=5.0,
    V_EE=-5.0,
    u=0.0,
):
    over = (v_be - V_th) / knee
    i_b = knee / R_on * (max(over, 0.0) + math.log1p(math.exp(-abs(over))))
    i_in = i_l + u  # u is a current into the collector, for `rtencoder drive`
    return (i_in - beta * i_b) / C1, (-(V_EE + v_be) / R_EE - i_in - i_b) / C2, (V_CC - v_ce + v_be - i_l * R_L) / L


system = Autonomous(
    field=field, start=(5.0, 0.7, 0.01), section="auto", signals={"v_c": lambda v_ce, v_be, i_l: v_ce - v_be}
)
