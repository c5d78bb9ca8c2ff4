/* The extended Kalman filter (A. H. Jazwinski, Stochastic Processes and Filtering Theory, 1970).
 *
 * It finds the state by itself. It starts from a state of the attractor with a large process noise, so that it heeds
 * the samples more than its own forecast, and lowers that noise over some cycles. If the samples then misfit, it starts
 * again from another state. An observer also estimates the recorder's gain and offset. */

#define OWN_ESTIMATED (OWN_SIZE + 2 * OWN_FOLLOWS_RECORDER)
#define OWN_GAIN (OWN_ESTIMATED - 2)
#define OWN_OFFSET (OWN_ESTIMATED - 1)

/* The process noise of a search, in a cycle, as a share of the attractor's variance; and the cycles in which that falls
 * by e. With less, or sooner, the filter keeps a wrong state. With more, each search only takes longer. */
#define OWN_SEARCH_NOISE 0.1f
#define OWN_SEARCH_DECAY 0.6f
#define OWN_SEARCH_CYCLES 10.0f
/* Cycles for which the samples may misfit before the state is sought again. With fewer, a click would cost the lock. */
#define OWN_GRACE_CYCLES 6.0f
/* Standard deviations from the attractor's middle, beyond which an estimate has diverged. */
#define OWN_FAR 30.0f

typedef struct {
    float mean[OWN_ESTIMATED];
    float covariance[OWN_ESTIMATED][OWN_ESTIMATED];
    float slope[OWN_SIZE]; /* the field at the mean, with the latest input */
    float input;
    own_jacobian jacobian;
    float search_noise;
    float noise;  /* the variance of the samples' white noise */
    float error;  /* the latest innovation, in its standard deviations */
    float bias;   /* the running mean of those */
    float misfit; /* the running mean of the bias's square, which is 1 if the innovations are white */
    uint32_t search_left, misfit_for; /* samples */
    uint32_t searches;
} own_filter;

/* What a sample has told the filter. */
typedef struct {
    float slopes[OWN_ESTIMATED]; /* H: of the signal against the mean */
    float cross[OWN_ESTIMATED];  /* P H' */
    float precision;             /* 1 over the innovation's variance */
    float weight;                /* the innovation times that; the mean has moved by this times `cross` */
} own_update;

/* The unit of a coordinate's process noise. One that must stay positive has noise in proportion to itself. */
static inline float own_unit(const float *state, int i)
{
    return own_is_positive[i] ? state[i] : 1.0f;
}

static inline void own_add_process_noise(own_filter *filter, float share)
{
    OWN_FOR(i, OWN_SIZE) OWN_FOR(j, OWN_SIZE) if (j <= i) {
        const float unit = own_spread[i][j] * own_unit(filter->mean, i) * own_unit(filter->mean, j);
        filter->covariance[i][j] = filter->covariance[j][i] = own_fma(share, unit, filter->covariance[i][j]);
    }
}

static void own_begin_search(own_filter *filter)
{
    const float *start = own_starts[filter->searches++ % OWN_STARTS];
    OWN_FOR(i, OWN_ESTIMATED) {
        filter->mean[i] = i < OWN_SIZE ? start[i % OWN_SIZE] : 0.0f;
        OWN_FOR(j, OWN_ESTIMATED) filter->covariance[i][j] = 0.0f;
    }
    own_add_process_noise(filter, OWN_SEARCH_NOISE);
#if OWN_FOLLOWS_RECORDER
    filter->covariance[OWN_GAIN][OWN_GAIN] = OWN_GAIN_VARIANCE;
    filter->covariance[OWN_OFFSET][OWN_OFFSET] = OWN_OFFSET_VARIANCE;
#endif
    own_field_with_jacobian(filter->mean, 0.0f, filter->slope, &filter->jacobian);
    filter->input = filter->error = filter->bias = 0.0f;
    filter->search_noise = OWN_SEARCH_NOISE / OWN_CYCLE;
    filter->noise = OWN_NOISE;
    filter->misfit = 1.0f;
    filter->search_left = (uint32_t)(OWN_SEARCH_CYCLES * OWN_CYCLE);
    filter->misfit_for = 0;
}

/* Before the steps to the next sample, during which this input acts. */
static inline void own_begin_sample(own_filter *filter, float input)
{
    /* While the samples misfit, the process noise is raised, so that the filter heeds them. */
    const float doubt =
        own_clamp(filter->misfit * (1.0f / OWN_USUAL_MISFIT), 1.0f, OWN_LOST_MISFIT / OWN_USUAL_MISFIT / 3.0f);
    own_add_process_noise(filter, own_fma(doubt * doubt, OWN_PROCESS_NOISE, filter->search_noise));
#if OWN_FOLLOWS_RECORDER
    filter->covariance[OWN_GAIN][OWN_GAIN] += doubt * doubt * OWN_GAIN_WALK;
    filter->covariance[OWN_OFFSET][OWN_OFFSET] += doubt * doubt * OWN_OFFSET_WALK;
#endif
    OWN_FOR(i, OWN_SIZE)
        filter->slope[i] = own_fma(filter->jacobian.of_input[i], input - filter->input, filter->slope[i]);
    filter->input = input;
}

/* One of the OWN_STEPS steps of a sample: P becomes F P F'. It gives the transition F = 1 + h J + (h J)^2 / 2. */
static inline void own_predict(own_filter *filter, float transition[OWN_SIZE][OWN_SIZE])
{
    const float step = (float)OWN_STRIDE / (float)OWN_STEPS;
    float moved[OWN_ESTIMATED][OWN_SIZE];
    own_advance(filter->mean, filter->slope, filter->input, step, &filter->jacobian);
    OWN_FOR(i, OWN_SIZE) OWN_FOR(j, OWN_SIZE) {
        const float *row = filter->jacobian.of_state[i];
        float square = row[0] * filter->jacobian.of_state[0][j];
        OWN_FOR(k, OWN_SIZE - 1) square = own_fma(row[k + 1], filter->jacobian.of_state[k + 1][j], square);
        transition[i][j] = own_fma(0.5f * step * step, square, i == j ? own_fma(step, row[j], 1.0f) : step * row[j]);
    }
    OWN_FOR(j, OWN_ESTIMATED) OWN_FOR(i, OWN_SIZE) moved[j][i] = own_dot(transition[i], filter->covariance[j]);
    OWN_FOR(i, OWN_SIZE) {
        float row[OWN_SIZE];
        OWN_FOR(k, OWN_SIZE) row[k] = moved[k][i];
        OWN_FOR(j, OWN_ESTIMATED) if (j <= i || j >= OWN_SIZE) {
            const float value = j <= i ? own_dot(row, transition[j % OWN_SIZE]) : moved[j][i];
            filter->covariance[i][j] = filter->covariance[j][i] = value;
        }
    }
}

/* Condition the estimate on a sample, in the recording's units. */
static inline void own_correct(own_filter *filter, float sample, own_update *update)
{
    float change[OWN_SIZE], variance = filter->noise, expected = own_signal(filter->mean, update->slopes);
#if OWN_FOLLOWS_RECORDER
    OWN_FOR(i, OWN_SIZE) update->slopes[i] *= 1.0f + filter->mean[OWN_GAIN];
    update->slopes[OWN_GAIN] = expected;
    update->slopes[OWN_OFFSET] = 1.0f;
    expected += own_fma(filter->mean[OWN_GAIN], expected, filter->mean[OWN_OFFSET]);
#endif
    OWN_FOR(i, OWN_ESTIMATED) {
        float sum = 0.0f;
        OWN_FOR(j, OWN_ESTIMATED) if (j >= OWN_SIZE || own_is_seen[j % OWN_SIZE])
            sum = own_fma(filter->covariance[i][j], update->slopes[j], sum);
        update->cross[i] = sum;
        if (i >= OWN_SIZE || own_is_seen[i % OWN_SIZE])
            variance = own_fma(sum, update->slopes[i], variance);
    }
    update->precision = 1.0f / variance;
    update->weight = ((sample - OWN_SIGNAL_MIDDLE) * OWN_SIGNAL_SCALE - expected) * update->precision;
    OWN_FOR(i, OWN_ESTIMATED) {
        const float loss = -update->cross[i] * update->precision;
        float move = update->cross[i] * update->weight;
        if (i < OWN_SIZE) {
            move = own_is_positive[i % OWN_SIZE] ? own_max(move, -0.8f * filter->mean[i]) : move;
            change[i % OWN_SIZE] = move;
        }
        filter->mean[i] += move;
        OWN_FOR(j, OWN_ESTIMATED) if (j <= i)
            filter->covariance[i][j] = filter->covariance[j][i] =
                own_fma(loss, update->cross[j], filter->covariance[i][j]);
    }
    own_shift_slope(filter->slope, &filter->jacobian, change);
}

/* Whether the estimate is still near the attractor, with a recorder that could be the fitted one. */
static inline int own_is_sound(const own_filter *filter)
{
    float squares = 0.0f;
    int sound = 1;
    OWN_FOR(i, OWN_SIZE) {
        const float distance = filter->mean[i] - own_centre[i];
        squares = own_fma(distance, distance, squares);
        sound &= !own_is_positive[i] || filter->mean[i] > 0.0f;
    }
#if OWN_FOLLOWS_RECORDER
    if (!filter->search_left)
        sound &= fabsf(filter->mean[OWN_GAIN]) < OWN_MOST_GAIN && fabsf(filter->mean[OWN_OFFSET]) < OWN_MOST_OFFSET;
#endif
    return sound && squares < OWN_FAR * OWN_FAR;
}

/* After a correction: whether the filter follows the samples. If it has lost them, it begins a new search.
 * White noise shows in the differences of the innovations, and an error of the state in their running mean. */
static inline int own_is_locked(own_filter *filter, const own_update *update)
{
    const float smoothing = 1.0f / (1.0f + 0.15f * OWN_CYCLE), error = update->weight / own_sqrt(update->precision);
    const float jump = own_min(0.5f * (error - filter->error) * (error - filter->error), 25.0f);
    int lost;
    filter->noise = own_max(filter->noise * own_fma(jump - 1.0f, 0.5f / OWN_CYCLE, 1.0f), OWN_NOISE);
    filter->error = error;
    filter->bias = own_fma(smoothing, error - filter->bias, filter->bias);
    filter->misfit += (filter->bias * filter->bias * (2.0f / smoothing - 1.0f) - filter->misfit) * (1.0f / OWN_CYCLE);
    if (filter->search_left) {
        filter->search_noise *= --filter->search_left ? 1.0f - 1.0f / (1.0f + OWN_SEARCH_DECAY * OWN_CYCLE) : 0.0f;
        lost = !filter->search_left && !(filter->misfit < OWN_LOST_MISFIT);
    } else {
        filter->misfit_for = filter->misfit < OWN_LOST_MISFIT ? 0 : filter->misfit_for + 1;
        lost = filter->misfit_for > (uint32_t)(OWN_GRACE_CYCLES * OWN_CYCLE) ||
            !(filter->misfit < 10.0f * OWN_LOST_MISFIT);
    }
    if (lost || !(filter->noise < OWN_LOUDEST_NOISE) || !own_is_sound(filter))
        own_begin_search(filter);
    return !filter->search_left;
}
