"""The percentiles with which the server and its clients report times."""

import numpy as np


def percentiles(times: np.typing.ArrayLike) -> dict[str, float]:
    """p50, p99, p99.9 and the maximum; all 0 if there are no times."""
    ordered = np.sort(times).tolist() or [0.0]
    shares = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
    return {name: float(ordered[min(len(ordered) - 1, int(share * len(ordered)))]) for name, share in shares.items()}
