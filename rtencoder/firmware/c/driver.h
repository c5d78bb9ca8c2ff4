#include "constants.h"
#include "arithmetic.h"
#include "equations.h"
#include "integrator.h"
#include "filter.h"
#include "crossings.h"
#include "graph.h"
#include "tables.h"
#include "frames.h"
#include "coder.h"
#include "planner.h"

/* The driver. At each sample it finds the miss that the oscillator would have at the end of the cycle, and returns this
 * sample's share of the least input that cancels it. Steering an oscillator to carry symbols is due to S. Hayes,
 * C. Grebogi and E. Ott, "Communicating with chaos", Phys. Rev. Lett. 70, 3031 (1993).
 *
 * The interrupt and the main loop share a ring of cycles. Only the main loop leaves the phase OWN_UNPLANNED, and only
 * the interrupt leaves any other, so neither needs a lock. */

#define OWN_RING 4u
/* Times the least input. With less, an input that acts at 0.6 of its gain cannot hold; with more, noise costs more. */
#define OWN_FIRMNESS 1.6f
/* Distances from the run, in standard deviations: near enough for a linear law to catch, and too far for it to hold. */
#define OWN_CATCH 0.15f
#define OWN_ASTRAY 0.4f
/* The share of the limit that a catch may be expected to take. With more, it ends at the limit, and slips. */
#define OWN_EASY 0.25f
/* Cycles after which a catch counts as a hold. */
#define OWN_PROVED 12u
/* Cycles without a catch, after which another plan is tried. */
#define OWN_PATIENCE 500u
/* An innovation is a jolt if it is so many times the largest of some 300 cycles. With less, white noise would cause
 * resends; with more, a drop of whole cycles would more often pass. */
#define OWN_JOLT 1.7f

/* A compiler must finish writing a plan before it says that the plan is there. */
#if defined(__GNUC__)
#define OWN_BARRIER() __asm__ volatile("" ::: "memory")
#else
#define OWN_BARRIER() ((void)0)
#endif

enum { OWN_UNPLANNED, OWN_WAITING, OWN_HOLDING };

typedef struct {
    own_filter filter;
    own_detector detector;
    own_planner planner;
    own_cycle cycles[OWN_RING];
    volatile uint32_t planned, followed; /* the number of cycles that are planned; and that of the present one */
    uint32_t acted_on;                   /* that of the cycle in which the next input will act */
    uint32_t read_back;
    uint32_t waited; /* cycles, for a catch */
    float position;               /* in the present cycle, in rows */
    float inputs[OWN_DELAY + 1];  /* a ring of those that are on their way, as shares of the limit */
    float effects[OWN_DELAY + 1]; /* and of what each will add to the miss */
    uint32_t oldest;
    float peak; /* the largest recent innovation, in its standard deviations */
    uint8_t crossings, past_middle;
    volatile uint8_t phase;
    volatile uint32_t losses, late_plans; /* holds that have ended; and catches or holds that lacked a plan */
} rte_driver;

static inline void own_let_go(rte_driver *driver)
{
    driver->losses = driver->losses + (driver->followed >= OWN_PROVED);
    driver->phase = OWN_UNPLANNED;
}

/* Move `position` abreast of the estimate, and fill in the deviation from the run there, and the covector.
 * It returns the deviation's squared size. */
static inline float own_locate(const own_cycle *cycle, const float *state, float *position, float *deviation,
                               float *covector)
{
    const uint32_t number = (uint32_t)own_clamp(*position, 0.0f, cycle->length - 0.01f);
    const own_row *row = &cycle->rows[number];
    const float t = *position - (float)number, most = own_max(0.5f * cycle->pace, 0.5f);
    float velocity[OWN_SIZE], weights[OWN_SIZE], ahead = 0.0f, speed = 0.0f, size = 0.0f, slide;
    OWN_FOR(i, OWN_SIZE) {
        const float span = own_wrap(row[1].state[i] - row->state[i], own_periods[i]);
        const float run = row->state[i] + own_hermite(span, row->velocity[i], row[1].velocity[i], t);
        deviation[i] = own_wrap(state[i] - run, own_periods[i]);
        velocity[i] = own_fma(t, row[1].velocity[i] - row->velocity[i], row->velocity[i]);
        covector[i] = own_fma(t, row[1].covector[i] - row->covector[i], row->covector[i]);
        weights[i] = own_is_positive[i] ? own_metric[i] / (run * run) : own_metric[i];
        ahead = own_fma(weights[i] * velocity[i], deviation[i], ahead);
        speed = own_fma(weights[i] * velocity[i], velocity[i], speed);
    }
    slide = own_clamp(ahead / speed, -most, most);
    *position += slide;
    OWN_FOR(i, OWN_SIZE) {
        deviation[i] = own_fma(-slide, velocity[i], deviation[i]);
        /* A drive's phase is the run's clock, and cannot deviate. */
        if (!OWN_DRIVEN || i < OWN_SIZE - 1)
            size = own_fma(weights[i] * deviation[i], deviation[i], size);
    }
    return size;
}

/* Just after a crossing: take hold, if the oscillator is near the start of the plan. */
static inline void own_try_to_catch(rte_driver *driver)
{
    const own_cycle *cycle = &driver->cycles[0];
    const float speed = own_dot(own_section_normal, cycle->rows[0].velocity);
    float position = own_clamp(own_height(driver->filter.mean) / speed, 0.0f, 2.0f * cycle->pace);
    float deviation[OWN_SIZE], covector[OWN_SIZE], miss;
    if (!(own_locate(cycle, driver->filter.mean, &position, deviation, covector) < OWN_CATCH * OWN_CATCH))
        return;
    miss = own_dot(covector, deviation) + cycle->gap;
    if (!(miss * miss < OWN_EASY * OWN_EASY * OWN_CYCLE * (cycle->rows[0].reach + cycle->later_reach)))
        return;
    driver->position = position;
    driver->crossings = 1;
    driver->past_middle = 0;
    OWN_FOR(i, OWN_SIZE) driver->cycles[0].deviation[i] = deviation[i];
    for (int k = 0; k <= OWN_DELAY; k++)
        driver->effects[k] = 0.0f;
    driver->phase = OWN_HOLDING;
}

/* Move on by a sample. It returns whether the cycle in which the next input will act has been planned. */
static inline int own_keep_pace(rte_driver *driver)
{
    const own_cycle *cycle = &driver->cycles[driver->followed % OWN_RING];
    const own_cycle *next = &driver->cycles[(driver->followed + 1u) % OWN_RING];
    driver->position += cycle->pace;
    if (driver->acted_on == driver->followed &&
        own_fma(OWN_DELAY + 0.5f, cycle->pace, driver->position) >= cycle->length) {
        if (driver->acted_on + 1u == driver->planned)
            return 0;
        driver->acted_on++;
        for (int k = 0; k <= OWN_DELAY; k++)
            driver->effects[k] *= next->growth;
    }
    if (driver->position >= cycle->length) {
        driver->position = (driver->position - cycle->length) * next->pace / cycle->pace;
        driver->past_middle = 0;
        OWN_BARRIER();
        driver->followed = driver->followed + 1u;
    }
    return 1;
}

/* Leave in the cycle what the readback needs. Crossings are counted from the middle of one cycle to that of
 * the next. */
static inline void own_take_notes(rte_driver *driver, own_cycle *cycle, int jolted)
{
    cycle->jolted |= (uint8_t)jolted;
    if (!driver->past_middle && driver->position > 0.5f * cycle->length) {
        cycle->crossings = driver->crossings;
        driver->crossings = 0;
        driver->past_middle = 1;
    }
}

/* The input, as a share of the limit, for the middle of the sample in which it will act. */
static inline float own_steer(rte_driver *driver, int jolted)
{
    const uint32_t was_following = driver->followed;
    float deviation[OWN_SIZE], covector[OWN_SIZE], miss, place, effect, reach, input;
    own_cycle *cycle;
    const own_row *row;
    uint32_t number;
    if (!own_keep_pace(driver)) {
        driver->late_plans = driver->late_plans + 1u;
        own_let_go(driver);
        return 0.0f;
    }
    cycle = &driver->cycles[driver->followed % OWN_RING];
    if (!(own_locate(cycle, driver->filter.mean, &driver->position, deviation, covector) < OWN_ASTRAY * OWN_ASTRAY)) {
        own_let_go(driver);
        return 0.0f;
    }
    if (driver->followed != was_following)
        OWN_FOR(i, OWN_SIZE) cycle->deviation[i] = deviation[i];
    own_take_notes(driver, cycle, jolted);

    miss = own_dot(covector, deviation) + cycle->gap;
    place = own_fma(OWN_DELAY + 0.5f, cycle->pace, driver->position);
    if (driver->acted_on != driver->followed) {
        const float samples = (place - cycle->length) / cycle->pace;
        cycle = &driver->cycles[driver->acted_on % OWN_RING];
        place = samples * cycle->pace;
        miss = own_fma(cycle->growth, miss, cycle->gap);
    }
    driver->effects[driver->oldest] = 0.0f;
    for (int k = 0; k <= OWN_DELAY; k++)
        miss += driver->effects[k];
    place = own_clamp(place, 0.0f, cycle->length - 0.01f);
    number = (uint32_t)place;
    row = &cycle->rows[number];
    effect = own_fma(place - (float)number, row[1].effect - row->effect, row->effect);
    reach = own_fma(place - (float)number, row[1].reach - row->reach, row->reach) + cycle->later_reach;
    input = -OWN_FIRMNESS * effect * (miss - cycle->lead) / own_fma(effect, effect, reach);
    input = input == input ? own_clamp(input, -1.0f, 1.0f) : 0.0f;
    driver->effects[driver->oldest] = effect * input;
    return input;
}

/* Whether the latest innovation stands far out. The measure is the recent peak, since a model's errors have
 * long tails. */
static inline int own_is_jolted(rte_driver *driver)
{
    const float size = fabsf(driver->filter.error), peak = own_max(driver->peak, 4.0f);
    const int jolted = size > OWN_JOLT * peak && driver->followed >= OWN_PROVED;
    driver->peak =
        jolted ? peak * (1.0f + 0.5f / OWN_CYCLE) : own_max(size, peak * (1.0f - 1.0f / (300.0f * OWN_CYCLE)));
    return jolted;
}

/* The symbol of the reference point that is nearest a state on the section. */
static inline uint8_t own_symbol_of(const float *state)
{
    float point[2], chart[2][OWN_SIZE], least = FLT_MAX;
    uint8_t symbol = 0;
    own_chart(state, point, chart);
    for (int k = 0; k < OWN_REFERENCES; k++) {
        const float x = point[0] - own_references[k][0], y = point[1] - own_references[k][1];
        if (x * x + y * y < least) {
            least = x * x + y * y;
            symbol = own_reference_symbols[k];
        }
    }
    return symbol;
}

/* Compare a cycle that has been followed with its plan. */
static inline void own_read_back(own_readback *found, const own_cycle *cycle)
{
    const own_word *word = &own_words[cycle->word];
    float state[OWN_SIZE];
    uint8_t symbol;
    OWN_FOR(i, OWN_SIZE) state[i] = cycle->rows[0].state[i] + cycle->deviation[i];
    own_slide_to_section(state, cycle->rows[0].velocity);
    symbol = own_symbol_of(state);
    found->cycles++;
    found->slipped |= cycle->crossings != 1;
    found->jolted |= cycle->jolted;
    if (symbol != word->symbol && word->twins >> symbol & 1)
        found->misread++;
    else if (symbol != word->symbol)
        found->mendable++;
}

static inline void own_plan_next(rte_driver *driver)
{
    const uint32_t number = driver->planned;
    own_cycle *last = number ? &driver->cycles[(number - 1u) % OWN_RING] : NULL;
    own_plan_cycle(&driver->planner, &driver->cycles[number % OWN_RING], last);
    OWN_BARRIER();
    driver->planned = number + 1u;
}

static inline void rte_driver_init(rte_driver *driver)
{
    memset((void *)driver, 0, sizeof *driver);
    driver->planner.coder.random = 2463534242u;
    own_begin_search(&driver->filter);
}

static inline int rte_driver_busy(const rte_driver *driver)
{
    return driver->planner.coder.busy;
}

static inline int rte_driver_holds(const rte_driver *driver)
{
    return driver->phase == OWN_HOLDING && driver->followed >= OWN_PROVED;
}

static inline uint32_t rte_driver_losses(const rte_driver *driver)
{
    return driver->losses;
}

static inline uint32_t rte_driver_late_plans(const rte_driver *driver)
{
    return driver->late_plans;
}

static inline uint32_t rte_driver_resent(const rte_driver *driver)
{
    return driver->planner.coder.resent;
}

static inline int rte_driver_send(rte_driver *driver, const void *bytes, size_t count)
{
    own_coder *coder = &driver->planner.coder;
    if (coder->busy || (count && !bytes) || count >> 16 >> 16)
        return 0;
    coder->framer.bytes = (const uint8_t *)bytes;
    coder->framer.length = (uint32_t)count;
    coder->framer.checked = coder->framer.checksum = coder->framer.number = 0;
    OWN_BARRIER();
    coder->busy = 1;
    return 1;
}

static inline float rte_driver_step(rte_driver *driver, float sample)
{
    own_filter *filter = &driver->filter;
    float transition[OWN_SIZE][OWN_SIZE], input = 0.0f;
    own_update update;
    int crossed = 0;
    own_begin_sample(filter, driver->inputs[driver->oldest]);
    for (int step = 0; step < OWN_STEPS; step++) {
        const float before = own_height(filter->mean);
        own_predict(filter, transition);
        crossed += own_crosses(&driver->detector, before, own_height(filter->mean));
    }
    own_correct(filter, sample, &update);
    if (!own_is_locked(filter, &update)) {
        if (driver->phase == OWN_HOLDING)
            own_let_go(driver);
    } else if (driver->phase == OWN_HOLDING) {
        driver->crossings = (uint8_t)(driver->crossings + crossed);
        input = own_steer(driver, own_is_jolted(driver));
    } else if (driver->phase == OWN_WAITING && crossed) {
        own_try_to_catch(driver);
        if (driver->phase == OWN_WAITING && ++driver->waited > OWN_PATIENCE)
            driver->phase = OWN_UNPLANNED;
    }
    driver->inputs[driver->oldest] = input;
    driver->oldest = driver->oldest == OWN_DELAY ? 0u : driver->oldest + 1u;
    return OWN_LIMIT * input;
}

static inline void rte_driver_plan(rte_driver *driver)
{
    if (driver->phase == OWN_UNPLANNED) {
        driver->planned = driver->acted_on = driver->read_back = driver->waited = 0;
        driver->followed = 0;
        own_restart_planner(&driver->planner);
        while (driver->planned < OWN_RING)
            own_plan_next(driver);
        driver->phase = OWN_WAITING;
    } else if (driver->read_back != driver->followed) {
        const own_cycle *cycle = &driver->cycles[driver->read_back++ % OWN_RING];
        OWN_BARRIER();
        if (own_is_reading_back(&driver->planner.coder))
            own_read_back(&driver->planner.coder.readback, cycle);
        own_plan_next(driver);
    }
}
