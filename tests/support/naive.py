"""Slow, obvious versions that the fast kernels must equal."""

import numpy as np

from rtencoder.partition.model import SUPPORT_PAD, SUPPORT_SCALE, SUPPORT_SIDE


def squares(point, others):
    return (point[0] - others[:, 0]) ** 2 + (point[1] - others[:, 1]) ** 2


def encode(partition, points, horizon):
    frame, orbits = partition.frame, partition.orbits
    periodic = frame.to_unit(orbits.points)
    references = [frame.to_unit(shift.points) for shift in partition.shifts]
    full = [partition.symbols[orbits.shift(n)] for n in range(horizon + 1)]
    symbols, flags = np.full(len(points), 255, np.uint8), np.full(len(points), 4, np.uint8)
    ahead = np.full((len(points), horizon), 255, np.uint8)
    for i, point in enumerate(np.asarray(points, dtype=float)):
        if not np.isfinite(point).all():
            continue
        with np.errstate(over="ignore"):
            point = np.clip(frame.to_unit(point), -1e6, 1e6)
        a, b = np.floor(point * SUPPORT_SCALE + SUPPORT_PAD).astype(int)
        on = 0 <= a < SUPPORT_SIDE and 0 <= b < SUPPORT_SIDE and partition.support[a, b]
        nearest = squares(point, periodic).argmin()
        for n, shift in enumerate(partition.shifts[: horizon + 1]):
            symbol = shift.symbols[squares(point, references[n]).argmin()]
            uncertain = (squares(point, shift.circles) <= shift.circles[:, 2] ** 2).any() or full[n][nearest] != symbol
            if n == 0:
                symbols[i], flags[i] = symbol, int(uncertain) if on else 2
            else:
                ahead[i, n - 1] = symbol + (128 if uncertain or not on else 0)
    return symbols, flags, ahead


def stream_flags(symbols, ahead, forbidden):
    flags = np.zeros(len(symbols), np.uint8)
    for i, symbol in enumerate(symbols):
        if symbol == 255:
            continue
        predictions = [ahead[i - k - 1, k] for k in range(min(i, ahead.shape[1]))]
        if any(prediction < 128 and prediction != symbol for prediction in predictions):
            flags[i] |= 8
        if any(len(word) <= i + 1 and tuple(symbols[i + 1 - len(word) : i + 1]) == word for word in forbidden):
            flags[i] |= 16
    return flags


def half_turns(one, other):
    """Clockwise half-turns of the vector between two paths (phase, 2)."""
    angle = np.unwrap(np.angle((other - one) @ [1, 1j]))
    return (angle[0] - angle[-1]) / np.pi


def forbidden_words(text, alphabet, length):
    words, allowed = [], [""]
    for _ in range(length):
        longer = [word + str(s) for word in allowed for s in range(alphabet) if (word + str(s))[1:] in text]
        words += [word for word in longer if word not in text]
        allowed = [word for word in longer if word in text]
    return words


def section(front, samples):
    """Rows of x, y and sample."""
    length = front.taps.shape[1]
    outputs = np.full((len(samples), 3), np.nan)
    for n in range(length - 1, len(samples)):
        outputs[n] = (front.taps * samples[n + 1 - length : n + 1]).sum(axis=(1, 2))
    if front.period:
        times = front.phase + front.delay + front.period * np.arange(-5, len(samples))
        times = times[(times > length - 1) & (times <= len(samples) - 1)]
    else:
        height, times, armed = outputs[:, 0] - front.level, [], False
        for n in range(0, len(samples), front.stride):
            if n >= length - 1 + front.stride and height[n] < -front.hysteresis:
                armed = True
            elif armed and height[n] >= 0:
                last = max(m for m in range(n) if height[m] < 0)
                times.append(last + height[last] / (height[last] - height[last + 1]))
                armed = False
    x, y = (np.interp(times, np.arange(len(samples)), outputs[:, k]) for k in (1, 2))
    return np.column_stack([x, y, np.floor(np.add(times, 0.5)) - front.delay])


def trellis_scores(trellis, signal, nat, earlier):
    """[step, word], on from the `earlier` steps: the least cost of a path whose last cycle is that word's."""
    stride, heard = trellis.stride, np.pad(trellis.heard, ((0, 0), (0, 4)))
    scores = np.vstack([earlier, np.full((len(signal) // stride + 1 - len(earlier), len(heard)), np.inf)])
    for step in range(len(earlier), len(scores)):
        for word, core in enumerate(trellis.cores.tolist()):
            for length, stretch in enumerate(trellis.stretch[:, word], core):
                seen = signal[(step - length) * stride : step * stride][::-1]
                distance = ((seen - heard[word, : len(seen)]) ** 2).sum() - (seen**2).sum()
                ways = scores[step - length, trellis.before[:, word]] + nat * trellis.branch_cost[:, word]
                scores[step, word] = min(scores[step, word], distance + nat * stretch + ways.min())
    return scores


def kalman(field, model, samples, start):
    """The innovations and states of a textbook extended Kalman filter, for channels that show coordinates."""

    def step(state):
        h = model.lapse / model.steps
        for _ in range(model.steps):
            a = np.array(field(*state, *model.values[:-1]))
            b = np.array(field(*(state + h / 2 * a), *model.values[:-1]))
            c = np.array(field(*(state + h / 2 * b), *model.values[:-1]))
            state = state + h / 6 * (a + 2 * b + 2 * c + np.array(field(*(state + h * c), *model.values[:-1])))
        return state

    def spread(state):
        units = np.where(model.positive, state, 1)
        return model.spread * np.outer(units, units)

    state, covariance, innovations, states = start, 0.15**2 * spread(start), [], []
    for sample in samples:
        covariance = covariance + model.process_noise * spread(state)
        nudges, ahead = 1e-6 * np.sqrt(np.diagonal(spread(state))), step(state)
        jacobian = np.column_stack([step(state + one) - step(state - one) for one in np.diag(nudges)]) / (2 * nudges)
        state, covariance = ahead, jacobian @ covariance @ jacobian.T
        for value, row, gain, offset, variance in zip(sample, *model[4:8], strict=True):
            seen = gain * np.eye(len(state))[row]
            innovations.append(value - seen @ state - offset)
            weights = covariance @ seen / (seen @ covariance @ seen + variance)
            state, covariance = state + weights * innovations[-1], covariance - np.outer(weights, seen @ covariance)
        states.append(state)
    return np.reshape(innovations, samples.shape), np.array(states)
