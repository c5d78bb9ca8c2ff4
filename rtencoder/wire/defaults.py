"""The default endpoints, in their own module so that `--help` can show them without loading NumPy."""

IN = "tcp://127.0.0.1:7450"
OUT = "tcp://127.0.0.1:7451"
CONTROL = "tcp://127.0.0.1:7452"
CUT_OFF = 256  # MiB
