/* Following a drift of the oscillator. Each cycle's surprise is a noisy measurement of how far the equations' values
 * are off, weighted by that cycle's `drift_effect`. A Kalman filter takes the values for random walks. */

/* The standard deviation of a value at first, and of its change in a cycle, as shares. With more, noise moves the
 * equations, and the input grows. With less, they lag behind a circuit that warms up. */
#ifndef OWN_FIRST_DRIFT
#define OWN_FIRST_DRIFT 2e-3f
#endif
#ifndef OWN_DRIFT_WALK
#define OWN_DRIFT_WALK 3e-5f
#endif
#define OWN_MOST_DRIFT 0.05f

typedef struct {
    float values[OWN_DRIFTS];
    float covariance[OWN_DRIFTS][OWN_DRIFTS];
    float noise; /* the running mean square of the surprises, for a cycle that does not stretch */
    float count; /* of the cycles in that */
} own_drift;

static inline void own_forget_drift(own_drift *drift)
{
    memset(drift, 0, sizeof *drift);
    OWN_FOR(k, OWN_DRIFTS) drift->covariance[k][k] = OWN_FIRST_DRIFT * OWN_FIRST_DRIFT;
}

static inline void own_learn_drift(own_drift *drift, const own_cycle *cycle)
{
    const float *effects = own_words[cycle->word].drift_effect, stretch = 1.0f + cycle->growth * cycle->growth;
    const float square = cycle->surprise * cycle->surprise / stretch;
    float cross[OWN_DRIFTS], variance;
    if (cycle->jolted)
        return;
    drift->count = own_min(drift->count + 1.0f, 128.0f);
    drift->noise += (square - drift->noise) / drift->count;
    variance = stretch * own_max(drift->noise, 0.1f * square);
    if (drift->count < 16.0f || !(variance > 0.0f))
        return;
    /* A value that no cycle shows must not grow uncertain without end. */
    OWN_FOR(k, OWN_DRIFTS) if (drift->covariance[k][k] < 1e-4f)
        drift->covariance[k][k] += OWN_DRIFT_WALK * OWN_DRIFT_WALK;
    OWN_FOR(k, OWN_DRIFTS) {
        cross[k] = 0.0f;
        OWN_FOR(j, OWN_DRIFTS) cross[k] = own_fma(drift->covariance[k][j], effects[j], cross[k]);
        variance = own_fma(effects[k], cross[k], variance);
    }
    OWN_FOR(k, OWN_DRIFTS) {
        const float gain = cross[k] / variance;
        drift->values[k] = own_clamp(own_fma(gain, cycle->surprise, drift->values[k]), -OWN_MOST_DRIFT, OWN_MOST_DRIFT);
        OWN_FOR(j, OWN_DRIFTS) if (j <= k)
            drift->covariance[k][j] = drift->covariance[j][k] = own_fma(-gain, cross[j], drift->covariance[k][j]);
    }
}
