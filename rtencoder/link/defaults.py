"""What both ends of a link assume unless told otherwise. Both are in attractor widths."""

# Both are part of the format. On the laser, a wider guard gains 2 dB, and costs nearly half the capacity.
GAP = 0.005  # no point comes nearer the border
GUARD = 0.07  # nearer than about this, a point that noise throws across the border can be repaired
