"""Known answers for the attractors that form no braid."""

LORENZ_ORBITS = {2: 1, 3: 2, 4: 3, 5: 6, 6: 9, 7: 18, 8: 30, 9: 56}  # by length
LORENZ_SHORTEST = 1.5586522107162  # the period of orbit 01 (Viswanath, 2003)
# The points of period 1, 2, ... on the attractor.
PERIODIC_POINTS = {
    "henon": [1, 3, 1, 7, 1, 15, 29, 63, 55, 103, 155, 247, 417, 647, 1081],
    "ikeda": [1, 3, 7, 15, 21, 51, 71, 127, 241, 483, 837],
}
HENON_FORBIDDEN = {"0000", "0010", "0110"}  # with 1 on the right
HENON_TANGENCIES = [(0.703, -0.002), (0.800, 0.006), (1.231, -0.025), (1.271, -0.021)]  # to 0.005
FUNNEL_BRANCHES = {0.43295: 2, 0.492: 3, 0.523: 4}  # Rössler's, by a, with b = 2 and c = 4
