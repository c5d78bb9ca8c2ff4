/* The planner, which runs outside the interrupt. It integrates one cycle at a time, along the wanted words.
 *
 * The run continues from its own end, but for a small gap in the unstable direction, which keeps it to the words that
 * are to come. Going back along a cycle gives the covector that says how an error of the state will have grown into
 * a miss of the next cycle's start. */

/* Words that are known ahead. With fewer, weak chaos would leave larger gaps, which the input has to close. */
#define OWN_LOOK_AHEAD 16u
/* The share of the next cycle's reach on which a cycle counts. With more, the input is smaller, but a miss lasts longer,
 * and the oscillator comes nearer the border. */
#ifndef OWN_DISCOUNT
#define OWN_DISCOUNT 0.5f
#endif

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
    float growth;       /* by which the last cycle's miss becomes this one's */
    float later_reach;
    uint16_t word;
    /* The interrupt leaves these for the readback. */
    float deviation[OWN_SIZE]; /* from the run, at the cycle's start */
    float surprise;            /* the change of the miss that neither the run nor the input explains */
    uint8_t crossings, jolted;
} own_cycle;

typedef struct {
    own_coder coder;
    uint16_t words[OWN_LOOK_AHEAD], edges[OWN_LOOK_AHEAD]; /* a ring of the words to come, and the edge from each */
    float shifts[OWN_LOOK_AHEAD];                          /* what the drift adds along that edge */
    uint32_t first;
    float state[OWN_SIZE], offset; /* from which the next cycle starts */
    own_jacobian jacobians[OWN_MOST_ROWS];
} own_planner;

/* Put the coder's next word at this place of the ring. */
static inline void own_queue_word(own_planner *planner, uint32_t place, const float *drift)
{
    float shift = 0.0f;
    planner->words[place] = planner->coder.word;
    OWN_FOR(k, OWN_DRIFTS) shift = own_fma(own_words[planner->coder.word].drift_effect[k], drift[k], shift);
    planner->shifts[place] = shift;
    planner->edges[place] = own_next_edge(&planner->coder);
}

/* The offset in the ring's first word that leads through all the others. Backwards, the map contracts. */
static inline float own_wanted_offset(const own_planner *planner)
{
    float offset = 0.0f;
    for (uint32_t ahead = OWN_LOOK_AHEAD; ahead--;) {
        const uint32_t place = (planner->first + ahead) % OWN_LOOK_AHEAD;
        const float *terms = own_edges[planner->edges[place]].offset;
        const float next = offset - planner->shifts[place], most = own_words[planner->words[place]].most_offset;
        offset = own_clamp(own_fma(next, own_fma(next, terms[2], terms[1]), terms[0]), -most, most);
    }
    return offset;
}

static inline void own_restart_planner(own_planner *planner, const float *drift)
{
    const own_word *word = &own_words[OWN_ENTRY_WORD];
    own_restart_coder(&planner->coder);
    planner->first = 0;
    for (uint32_t place = 0; place < OWN_LOOK_AHEAD; place++)
        own_queue_word(planner, place, drift);
    planner->offset = own_wanted_offset(planner);
    OWN_FOR(i, OWN_SIZE) planner->state[i] = own_fma(planner->offset, word->direction[i], word->state[i]);
}

/* Fill the rows' covectors, effects and reaches, from the covector at the end. */
static inline void own_go_back_along(own_cycle *cycle, const own_jacobian *jacobians, uint32_t rows, float step)
{
    float covector[OWN_SIZE], reach = 0.0f;
    OWN_FOR(i, OWN_SIZE) covector[i] = cycle->rows[rows].covector[i];
    cycle->rows[rows].effect = own_dot(covector, jacobians[rows - 1u].of_input);
    cycle->rows[rows].reach = 0.0f;
    while (rows--) {
        const own_jacobian *jacobian = &jacobians[rows];
        own_row *row = &cycle->rows[rows];
        float sum[OWN_SIZE], product[OWN_SIZE];
        /* The transition's series up to (h J)^4 / 24, by Horner's rule. */
        OWN_FOR(i, OWN_SIZE) sum[i] = covector[i];
        OWN_FOR(term, 4) {
            OWN_FOR(j, OWN_SIZE) {
                product[j] = sum[0] * jacobian->of_state[0][j];
                OWN_FOR(i, OWN_SIZE - 1) product[j] = own_fma(sum[i + 1], jacobian->of_state[i + 1][j], product[j]);
            }
            OWN_FOR(j, OWN_SIZE) sum[j] = own_fma(step * (1.0f / (float)(4 - term)), product[j], covector[j]);
        }
        OWN_FOR(i, OWN_SIZE) row->covector[i] = covector[i] = sum[i];
        row->effect = own_dot(covector, jacobian->of_input);
        row->reach = reach = own_fma(0.5f * step, own_fma(row->effect, row->effect, row[1].effect * row[1].effect), reach);
    }
}

/* Plan the next cycle, and tell the `last` one, if there is one, how much this can do about a miss. */
static inline void own_plan_cycle(own_planner *planner, own_cycle *cycle, own_cycle *last, const float *drift)
{
    const own_word *word = &own_words[planner->words[planner->first]], *next;
    const uint32_t rows = word->rows;
    const float step = own_fma(planner->offset, word->duration[1], word->duration[0]) / (float)rows;
    float *state = planner->state, slope[OWN_SIZE], apart[OWN_SIZE], along;
    cycle->word = planner->words[planner->first];
    cycle->length = (float)rows;
    cycle->pace = 1.0f / step;
    cycle->surprise = 0.0f;
    cycle->crossings = cycle->jolted = 0;
    own_field(state, 0.0f, drift, slope);
    for (uint32_t row = 0; row <= rows; row++) {
        OWN_FOR(i, OWN_SIZE) {
            cycle->rows[row].state[i] = state[i];
            cycle->rows[row].velocity[i] = step * slope[i];
        }
        if (row < rows)
            own_advance(state, slope, 0.0f, drift, step, &planner->jacobians[row]);
    }

    own_queue_word(planner, planner->first, drift);
    planner->first = (planner->first + 1u) % OWN_LOOK_AHEAD;
    next = &own_words[planner->words[planner->first]];
    planner->offset = own_wanted_offset(planner);
    own_slide_to_section(state, slope);
    OWN_FOR(i, OWN_SIZE) apart[i] = own_wrap(state[i] - next->state[i], own_periods[i]);
    cycle->gap = own_dot(next->normal, apart) - planner->offset;
    OWN_FOR(i, OWN_SIZE) state[i] = own_fma(-cycle->gap, next->direction[i], state[i]);

    /* A state that is merely early or late has no miss. */
    along = own_dot(next->normal, slope) / own_dot(own_section_normal, slope);
    OWN_FOR(i, OWN_SIZE) cycle->rows[rows].covector[i] = own_fma(-along, own_section_normal[i], next->normal[i]);
    own_go_back_along(cycle, planner->jacobians, rows, step);
    cycle->growth = own_dot(cycle->rows[0].covector, word->direction);
    cycle->later_reach = OWN_DISCOUNT * cycle->rows[0].reach / own_max(cycle->growth * cycle->growth, 1.0f);
    if (last) {
        const float reach = (cycle->rows[0].reach + cycle->later_reach) / own_max(cycle->growth * cycle->growth, 0.25f);
        last->later_reach = OWN_DISCOUNT * reach;
    }
}
