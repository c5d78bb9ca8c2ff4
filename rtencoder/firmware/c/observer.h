#include "constants.h"
#include "arithmetic.h"
#include "equations.h"
#include "integrator.h"
#include "filter.h"
#include "crossings.h"
#include "trees.h"
#include "lookup.h"

/* The observer. A point is taken where the estimate crosses the section, and the samples after it go on improving it:
 * the fixed-point smoother of B. D. O. Anderson and J. B. Moore, Optimal Filtering (1979). It is then looked up, and so
 * are eight places on its error ellipse, one at each sample, so that no call takes long. */

/* Cycles for which a point is improved. With fewer, more points are flagged. With more, each comes later. */
#define OWN_LAG_CYCLES 0.4f
/* Standard deviations from the section, within which a turn of the flow may hide a crossing. */
#define OWN_GRAZE 3.0f
#define OWN_RIM 8

enum { RTE_UNCERTAIN = 1, RTE_OFF_ATTRACTOR = 2, RTE_NOT_FINITE = 4 };

typedef struct {
    float place[2];
    float xx, xy, yy;                /* its covariance */
    float cross[2][OWN_ESTIMATED];   /* and that with the filter's estimate */
    uint32_t left;                   /* samples for which it is still to be improved; 0 if there is no point */
    uint8_t suspect;                 /* whether it may not be the next point at all */
} own_point;

typedef struct {
    /* The ellipse is the image of a circle under the triangle [axes[0], 0; axes[1], axes[2]]. */
    float place[2], axes[3];
    uint32_t leaves[OWN_TREES];
    uint8_t flags;
    uint8_t left; /* places that are still to be looked up; 0 if there is no reading */
} own_reading;

typedef struct {
    own_filter filter;
    own_detector detector;
    own_point point;
    own_reading reading;
    float sum; /* of the samples that make the next mean */
    uint32_t summed;
    float waited; /* means since the last crossing; while the signal is lost, since the last blank */
    uint8_t locked, grazed;
} rte_observer;

/* Take the point at which the latest step, from this state and slope, has crossed the section. */
static void own_take_point(own_point *point, const own_filter *filter, const float *from, const float *from_slope)
{
    const float step = (float)OWN_STRIDE / (float)OWN_STEPS;
    float first[OWN_SIZE], last[OWN_SIZE], state[OWN_SIZE], slope[OWN_SIZE];
    float chart[2][OWN_SIZE], slopes[2][OWN_SIZE], share;
    OWN_FOR(i, OWN_SIZE) {
        first[i] = step * from_slope[i];
        last[i] = step * filter->slope[i];
    }
    share = own_find_crossing(from, first, filter->mean, last, state, slope);
    own_chart(state, point->place, chart);
    OWN_FOR(axis, 2) {
        /* An error of the state slides along the flow to the section, and has grown since, by the Jacobian. */
        const float slide = own_dot(chart[axis], slope) / own_dot(own_section_normal, slope);
        OWN_FOR(i, OWN_SIZE) chart[axis][i] = own_fma(-slide, own_section_normal[i], chart[axis][i]);
        OWN_FOR(j, OWN_SIZE) {
            float growth = 0.0f;
            OWN_FOR(i, OWN_SIZE) growth = own_fma(chart[axis][i], filter->jacobian.of_state[i][j], growth);
            slopes[axis][j] = own_fma((share - 1.0f) * step, growth, chart[axis][j]);
        }
        OWN_FOR(j, OWN_ESTIMATED) point->cross[axis][j] = own_dot(slopes[axis], filter->covariance[j]);
    }
    point->xx = own_dot(slopes[0], point->cross[0]);
    point->xy = own_dot(slopes[0], point->cross[1]);
    point->yy = own_dot(slopes[1], point->cross[1]);
    point->left = 1u + (uint32_t)(OWN_LAG_CYCLES * OWN_CYCLE);
}

static inline void own_carry_point(own_point *point, float transition[OWN_SIZE][OWN_SIZE])
{
    OWN_FOR(axis, 2) {
        float moved[OWN_SIZE];
        OWN_FOR(i, OWN_SIZE) moved[i] = own_dot(transition[i], point->cross[axis]);
        OWN_FOR(i, OWN_SIZE) point->cross[axis][i] = moved[i];
    }
}

static inline void own_improve_point(own_point *point, const own_update *update)
{
    float shared[2]; /* the covariance of each coordinate with the innovation */
    OWN_FOR(axis, 2) {
        shared[axis] = 0.0f;
        OWN_FOR(j, OWN_ESTIMATED) shared[axis] = own_fma(point->cross[axis][j], update->slopes[j], shared[axis]);
        point->place[axis] = own_fma(shared[axis], update->weight, point->place[axis]);
        OWN_FOR(j, OWN_ESTIMATED)
            point->cross[axis][j] = own_fma(-shared[axis] * update->precision, update->cross[j], point->cross[axis][j]);
    }
    point->xx -= shared[0] * shared[0] * update->precision;
    point->xy -= shared[0] * shared[1] * update->precision;
    point->yy -= shared[1] * shared[1] * update->precision;
}

/* Begin to read the point in hand. */
static void own_release_point(rte_observer *observer)
{
    own_point *point = &observer->point;
    own_reading *reading = &observer->reading;
    /* Errors that do not average out are larger than the filter thinks. */
    const float scale = OWN_SIGMAS * OWN_SIGMAS * own_max(1.0f, observer->filter.misfit);
    const float xx = own_fma(scale, own_max(point->xx, 0.0f), OWN_BORDER_VARIANCE);
    const float yy = own_fma(scale, own_max(point->yy, 0.0f), OWN_BORDER_VARIANCE);
    OWN_FOR(axis, 2) reading->place[axis] = point->place[axis];
    reading->axes[0] = own_sqrt(xx);
    reading->axes[1] = scale * point->xy / reading->axes[0];
    reading->axes[2] = own_sqrt(own_max(yy - reading->axes[1] * reading->axes[1], 0.0f));
    reading->flags = point->suspect ? RTE_UNCERTAIN : 0;
    reading->left = 1 + OWN_RIM;
    point->left = 0;
}

/* Look up the point itself, or the next place on its rim. Whatever differs there is marked as not sure. */
static inline void own_read_one_place(own_reading *reading)
{
    static const float circle[OWN_RIM + 1][2] = {
        {1.0f, 0.0f},  {0.7071f, 0.7071f},   {0.0f, 1.0f},  {-0.7071f, 0.7071f},
        {-1.0f, 0.0f}, {-0.7071f, -0.7071f}, {0.0f, -1.0f}, {0.7071f, -0.7071f},
        {0.0f, 0.0f},
    };
    const float *at = circle[--reading->left];
    const float x = own_fma(at[0], reading->axes[0], reading->place[0]);
    const float y = own_fma(at[0], reading->axes[1], own_fma(at[1], reading->axes[2], reading->place[1]));
    uint32_t leaves[OWN_TREES];
    const int supported = own_look_up(x, y, leaves);
    if (reading->left == OWN_RIM) {
        const uint32_t marks = supported && !reading->flags ? 0u : 0x80808080u;
        OWN_FOR(tree, OWN_TREES) reading->leaves[tree] = leaves[tree] | (tree ? marks : 0u);
        reading->flags |= supported ? 0 : RTE_OFF_ATTRACTOR;
    } else {
        /* In each byte, the sum carries into the top bit unless the two symbols are the same. */
        OWN_FOR(tree, OWN_TREES)
            reading->leaves[tree] |=
                (((reading->leaves[tree] ^ leaves[tree]) & 0x07070707u) + 0x7f7f7f7fu) & 0x80808080u;
    }
}

/* Give out a reading that is finished; or, if it is null, a point that is not finite. */
static int own_give(const own_reading *reading, uint8_t *symbol, uint8_t *flags, uint8_t *ahead)
{
    if (symbol)
        *symbol = reading ? reading->leaves[0] & 7u : 255u;
    if (flags)
        *flags = reading ? (uint8_t)(reading->flags | (reading->leaves[0] >> 7 & 1u)) : (uint8_t)RTE_NOT_FINITE;
    for (int shift = 0; ahead && shift < OWN_HORIZON; shift++)
        ahead[shift] = reading ? reading->leaves[(1 + shift / 4) % OWN_TREES] >> 8 * (shift % 4) & 0x87u : 255u;
    return 1;
}

/* Note a turn of the flow so near the section that the oscillator may have crossed it, or not. */
static inline void own_note_graze(rte_observer *observer, float height)
{
    float variance = 0.0f;
    OWN_FOR(i, OWN_SIZE)
        variance =
            own_fma(own_section_normal[i], own_dot(own_section_normal, observer->filter.covariance[i]), variance);
    if (height * height < OWN_GRAZE * OWN_GRAZE * variance)
        observer->grazed = observer->point.suspect = 1;
}

/* One step of the filter. It returns whether that has crossed the section. */
static inline int own_step_on(rte_observer *observer)
{
    own_filter *filter = &observer->filter;
    const float before = own_height(filter->mean);
    const uint8_t was_rising = observer->detector.rising;
    float from[OWN_SIZE], from_slope[OWN_SIZE], transition[OWN_SIZE][OWN_SIZE];
    int crossed;
    OWN_FOR(i, OWN_SIZE) {
        from[i] = filter->mean[i];
        from_slope[i] = filter->slope[i];
    }
    own_predict(filter, transition);
    crossed = own_crosses(&observer->detector, before, own_height(filter->mean)) && observer->locked;
    if (!OWN_DRIVEN && was_rising != observer->detector.rising && observer->locked)
        own_note_graze(observer, before);
    if (!crossed) {
        if (observer->point.left)
            own_carry_point(&observer->point, transition);
        return 0;
    }
    /* Three points in a third of a cycle leave no room for the middle one, so its neighbours are flagged. */
    if (observer->point.left && observer->reading.left)
        observer->reading.flags |= observer->grazed = RTE_UNCERTAIN;
    else if (observer->point.left)
        own_release_point(observer);
    own_take_point(&observer->point, filter, from, from_slope);
    observer->point.suspect = observer->grazed;
    observer->grazed = 0;
    observer->waited = 0.0f;
    return 1;
}

static inline void rte_observer_init(rte_observer *observer)
{
    memset(observer, 0, sizeof *observer);
    own_begin_search(&observer->filter);
}

static inline int rte_observer_step(rte_observer *observer, float sample, uint8_t *symbol, uint8_t *flags,
                                    uint8_t *ahead)
{
    int crossed = 0;
    observer->sum += sample;
    if (++observer->summed == OWN_STRIDE) {
        own_filter *filter = &observer->filter;
        const uint8_t was_locked = observer->locked;
        own_update update;
        own_begin_sample(filter, 0.0f);
        for (int step = 0; step < OWN_STEPS; step++)
            crossed |= own_step_on(observer);
        own_correct(filter, observer->sum * (1.0f / (float)OWN_STRIDE), &update);
        observer->sum = 0.0f;
        observer->summed = 0;
        observer->waited += 1.0f;
        if (was_locked && observer->waited > OWN_PATIENCE)
            own_begin_search(filter);
        observer->locked = (uint8_t)own_is_locked(filter, &update);
        if (filter->misfit_for || !was_locked)
            observer->grazed = observer->point.suspect = 1;
        if (!observer->locked) {
            /* The point in hand goes with the lock, and the loss shows at once. */
            observer->point.left = 0;
            observer->waited = was_locked ? OWN_CYCLE : observer->waited;
        } else if (observer->point.left) {
            own_improve_point(&observer->point, &update);
            if (observer->point.left > 1)
                observer->point.left--;
            else if (!observer->reading.left)
                own_release_point(observer);
        }
    }
    if (observer->reading.left) {
        if (!crossed)
            own_read_one_place(&observer->reading);
        return observer->reading.left ? 0 : own_give(&observer->reading, symbol, flags, ahead);
    }
    if (observer->locked || observer->waited < OWN_CYCLE)
        return 0;
    observer->waited -= OWN_CYCLE;
    return own_give(NULL, symbol, flags, ahead);
}
