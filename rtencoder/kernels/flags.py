"""The meaning of the bits in a result."""

UNCERTAIN = 1
OFF_ATTRACTOR = 2
NOT_FINITE = 4
CONTRADICTED = 8  # along a stream: the symbol is not what an earlier point confidently predicted
FORBIDDEN = 16  # along a stream: the symbol completes a forbidden word

FLAG_NAMES = ("uncertain", "off_attractor", "not_finite", "contradicted", "forbidden")  # bit 0 first

NO_SYMBOL = 255
UNSURE = 128  # the top bit of a prediction
