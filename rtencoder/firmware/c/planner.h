/* The planner, which runs outside the interrupt. It integrates one cycle at a time, along the wanted words.
 *
 * The run continues from its own end, but for a small gap in the unstable direction, which keeps it to the words that
 * are to come. Going back along a cycle gives the covector that says how an error of the state will have grown into
 * a miss of the next cycle's start. */

/* Words that are known ahead. With fewer, weak chaos would leave larger gaps, which the input has to close. */
#define OWN_LOOK_AHEAD 16u
/* The share of the next cycle's reach on which a cycle counts. With more, the input is smaller, but a miss
 * lasts longer,
 * and the oscillator comes nearer the border. */
#define OWN_DISCOUNT 0.5f
/* A gap, in widths, from which a cycle is planned again, up to so many times in all. With a wider one, the oscillator
 * would leave the run further than a linear law can follow. With a narrower one, planning takes longer. */
#define OWN_WIDE_GAP 0.008f
#define OWN_MOST_TRIES 3

typedef struct {
    float state[OWN_SIZE];
    float velocity[OWN_SIZE]; /* for a step of one row */
    float covector[OWN_SIZE];
    float effect; /* on the miss, of the whole input for one sample */
    float reach;  /* the sum of the effect's squares over the rest of the cycle */
} own_row;

typedef struct {
    own_row rows[OWN_MOST_ROWS + 1];
    float length, pace; /* in rows; and rows a sample */
    float gap;          /* the miss of the run itself */
    float lead;         /* what a miss should be at the end, to make up for the next cycle's gap */
    float growth;       /* by which the last cycle's miss becomes this one's */
    float later_reach;
    uint16_t word;
    /* The interrupt leaves these for the readback. */
    float deviation[OWN_SIZE]; /* from the run, at the cycle's start */
    uint8_t crossings, jolted;
} own_cycle;

typedef struct {
    own_coder coder;
    uint16_t words[OWN_LOOK_AHEAD], edges[OWN_LOOK_AHEAD]; /* a ring of the words to come, and the edge from each */
    uint32_t first;
    float state[OWN_SIZE], offset; /* from which the next cycle starts */
    float end[OWN_SIZE];
    own_jacobian jacobians[OWN_MOST_ROWS];
} own_planner;

/* Put the coder's next word at this place of the ring. */
static inline void own_queue_word(own_planner *planner, uint32_t place)
{
    planner->words[place] = planner->coder.word;
    planner->edges[place] = own_next_edge(&planner->coder);
}

/* The offset in the ring's first word that leads through all the others. Backwards, the map contracts. */
static inline float own_wanted_offset(const own_planner *planner)
{
    float offset = 0.0f;
    for (uint32_t ahead = OWN_LOOK_AHEAD; ahead--;) {
        const uint32_t place = (planner->first + ahead) % OWN_LOOK_AHEAD;
        const float *terms = own_edges[planner->edges[place]].offset;
        const own_word *word = &own_words[planner->words[place]];
        offset = own_fma(offset, own_fma(offset, terms[2], terms[1]), terms[0]);
        offset = own_clamp(offset, -word->most_offset, word->most_offset);
    }
    return offset;
}

static inline void own_restart_planner(own_planner *planner)
{
    const own_word *word = &own_words[OWN_ENTRY_WORD];
    own_restart_coder(&planner->coder);
    planner->first = 0;
    for (uint32_t place = 0; place < OWN_LOOK_AHEAD; place++)
        own_queue_word(planner, place);
    planner->offset = own_wanted_offset(planner);
    OWN_FOR(i, OWN_SIZE) planner->state[i] = own_fma(planner->offset, word->direction[i], word->state[i]);
}

/* Carry a covector back by this time, with the transition's series up to (h J)^4 / 24, by Horner's rule. */
static inline void own_carry_back(float *earlier, const float *later, const own_jacobian *jacobian, float time)
{
    float covector[OWN_SIZE], sum[OWN_SIZE], product[OWN_SIZE];
    OWN_FOR(i, OWN_SIZE) sum[i] = covector[i] = later[i];
    OWN_FOR(term, 4) {
        OWN_FOR(j, OWN_SIZE) {
            product[j] = sum[0] * jacobian->of_state[0][j];
            OWN_FOR(i, OWN_SIZE - 1) product[j] = own_fma(sum[i + 1], jacobian->of_state[i + 1][j], product[j]);
        }
        OWN_FOR(j, OWN_SIZE) sum[j] = own_fma(time * (1.0f / (float)(4 - term)), product[j], covector[j]);
    }
    OWN_FOR(i, OWN_SIZE) earlier[i] = sum[i];
}

/* Fill in the covectors, effects and reaches of the rows before `rows[count]`, which has its covector. */
static inline void own_go_back_along(own_row *rows, const own_jacobian *jacobians, uint32_t count, float step)
{
    rows[count].effect = own_dot(rows[count].covector, jacobians[count - 1u].of_input);
    rows[count].reach = 0.0f;
    while (count--) {
        own_row *row = &rows[count];
        own_carry_back(row->covector, row[1].covector, &jacobians[count], step);
        row->effect = own_dot(row->covector, jacobians[count].of_input);
        row->reach =
            own_fma(0.5f * step, own_fma(row->effect, row->effect, row[1].effect * row[1].effect), row[1].reach);
    }
}

/* Fill in the rows' states and velocities from the planner's state, up to the first row past the section. It returns
 * that row's number. */
static inline uint32_t own_run_to_section(own_planner *planner, own_row *rows, const own_word *word)
{
    float state[OWN_SIZE], slope[OWN_SIZE], height = 0.0f;
    OWN_FOR(i, OWN_SIZE) state[i] = planner->state[i];
    own_field(state, 0.0f, slope);
    for (uint32_t row = 0;; row++) {
        const float before = height;
        height = own_height(state);
        OWN_FOR(i, OWN_SIZE) {
            rows[row].state[i] = state[i];
            rows[row].velocity[i] = word->step * slope[i];
        }
        if ((row > 2u && before < 0.0f && height >= 0.0f) || row == OWN_MOST_ROWS)
            return row;
        own_advance(state, slope, 0.0f, word->step, &planner->jacobians[row]);
    }
}

/* Integrate a cycle, and find its gap to this offset of the `next` word. */
static void own_integrate_cycle(own_planner *planner, own_cycle *cycle, const own_word *next, float offset)
{
    const own_word *word = &own_words[cycle->word];
    const uint32_t count = own_run_to_section(planner, cycle->rows, word);
    own_row *past = &cycle->rows[count];
    float velocity[OWN_SIZE], apart[OWN_SIZE], covector[OWN_SIZE], along;
    const float share =
        own_find_crossing(past[-1].state, past[-1].velocity, past->state, past->velocity, planner->end, velocity);
    cycle->length = (float)(count - 1u) + share;
    cycle->pace = 1.0f / word->step;
    OWN_FOR(i, OWN_SIZE) apart[i] = own_wrap(planner->end[i] - next->state[i], own_periods[i]);
    cycle->gap = own_dot(next->normal, apart) - offset;

    /* A state that is merely early or late has no miss. */
    along = own_dot(next->normal, velocity) / own_dot(own_section_normal, velocity);
    OWN_FOR(i, OWN_SIZE) covector[i] = own_fma(-along, own_section_normal[i], next->normal[i]);
    own_carry_back(past->covector, covector, &planner->jacobians[count - 1u], (share - 1.0f) * word->step);
    own_go_back_along(cycle->rows, planner->jacobians, count, word->step);
    cycle->growth = own_dot(cycle->rows[0].covector, word->direction);
}

/* The change of a cycle's start that would close most of its gap. Where it does not stretch, little can be done. */
static inline float own_closing_move(const own_cycle *cycle)
{
    return -cycle->gap * cycle->growth / own_fma(cycle->growth, cycle->growth, 1.0f);
}

/* Plan the next cycle, and tell the `last` one, if there is one, what this needs and how much it can do
 * about a miss. */
static inline void own_plan_cycle(own_planner *planner, own_cycle *cycle, own_cycle *last)
{
    const own_word *word = &own_words[planner->words[planner->first]], *next;
    float offset, moved = 0.0f;
    cycle->word = planner->words[planner->first];
    cycle->lead = 0.0f;
    cycle->crossings = cycle->jolted = 0;
    own_queue_word(planner, planner->first);
    planner->first = (planner->first + 1u) % OWN_LOOK_AHEAD;
    next = &own_words[planner->words[planner->first]];
    offset = own_wanted_offset(planner);

    /* Newton's method hands a wide gap back to the last cycle, where it is narrower by this one's growth. */
    for (int tries = 1;; tries++) {
        float move;
        own_integrate_cycle(planner, cycle, next, offset);
        if (tries == OWN_MOST_TRIES || fabsf(cycle->gap) < OWN_WIDE_GAP)
            break;
        move =
            own_clamp(planner->offset + own_closing_move(cycle), -word->most_offset, word->most_offset) - planner->offset;
        OWN_FOR(i, OWN_SIZE) planner->state[i] = own_fma(move, word->direction[i], planner->state[i]);
        planner->offset += move;
        moved += move;
    }
    planner->offset = offset;
    OWN_FOR(i, OWN_SIZE) planner->state[i] = own_fma(-cycle->gap, next->direction[i], planner->end[i]);

    cycle->later_reach = OWN_DISCOUNT * cycle->rows[0].reach / own_max(cycle->growth * cycle->growth, 1.0f);
    if (last) {
        const float reach = (cycle->rows[0].reach + cycle->later_reach) / own_max(cycle->growth * cycle->growth, 0.25f);
        last->later_reach = OWN_DISCOUNT * reach;
        last->gap -= moved;
        last->lead = own_closing_move(cycle);
    }
}
