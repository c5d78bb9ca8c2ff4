/* From blocks to a path in the graph, by T. M. Cover's enumerative code (IEEE Trans. Inf. Theory 19, 73, 1973): a block
 * is the number of its path, in lexical order. Random blocks fill the time between frames. */

/* Cycles of filler before a frame, in which a receiver can settle after a catch; and after one, which its repair needs.
 * The first of the latter are still read back, since the frame's end is only then sent. */
#define OWN_LEADING 64u
#define OWN_TRAILING 200u
#define OWN_READ_TRAILING 64u
/* Tries of one frame, after which a jolt or a few misread symbols are borne, since the bench may always have them. The
 * parity mends five blocks, and a symbol spoils at most two. */
#define OWN_STRICT_TRIES 3u
#define OWN_BORNE_MISREADINGS 2u

enum { OWN_IDLE, OWN_BRIDGING, OWN_FRAMING, OWN_AFTER_FRAME };

/* What the readback has found since the frame began. */
typedef struct {
    uint32_t cycles;
    uint32_t misread;  /* symbols that a receiver's repair would not notice */
    uint32_t mendable; /* and those that it would */
    uint8_t slipped;   /* A cycle crossed the section twice, or not at all. */
    uint8_t jolted;    /* The samples jumped, as they do if some are dropped. */
} own_readback;

typedef struct {
    own_framer framer;
    own_readback readback;
    uint64_t value;  /* what is left of the block's number */
    uint32_t left;   /* symbols of the block */
    uint32_t filled; /* cycles of filler since the last frame, or the catch */
    uint32_t random, tries, resent;
    uint16_t word;
    uint8_t stage;
    volatile uint8_t busy;
} own_coder;

/* How many paths lead from a word to the end of a block in so many symbols. Each count takes as few bytes as it can. */
static inline uint64_t own_paths(uint32_t word, uint32_t symbols)
{
    const uint32_t width = (own_count_starts[symbols + 1u] - own_count_starts[symbols]) / OWN_KINDS;
    const uint8_t *bytes = own_counts + own_count_starts[symbols] + width * own_words[word].kind;
    uint64_t count = 0;
    for (uint32_t k = 0; k < width; k++)
        count = count << 8 | bytes[k];
    return count;
}

/* Marsaglia's xorshift generator gives half a block at a time. */
static inline uint64_t own_random_block(own_coder *coder)
{
    uint64_t value = 0;
    for (int half = 0; half < 2; half++) {
        coder->random ^= coder->random << 13;
        coder->random ^= coder->random >> 17;
        coder->random ^= coder->random << 5;
        value = value << 24 | coder->random >> 8;
    }
    return value;
}

static inline int own_is_reading_back(const own_coder *coder)
{
    return coder->stage == OWN_AFTER_FRAME ? coder->filled < OWN_READ_TRAILING : coder->stage != OWN_IDLE;
}

/* Go on to the next frame if this one came out as planned, or else send it again. */
static inline void own_judge_frame(own_coder *coder)
{
    const own_readback *found = &coder->readback;
    const int strict = coder->tries < OWN_STRICT_TRIES;
    const int spoilt = found->slipped || (strict && found->jolted) || found->mendable > found->cycles / 64u ||
                       found->misread > (strict ? 0u : OWN_BORNE_MISREADINGS);
    coder->stage = OWN_IDLE;
    coder->tries = spoilt ? coder->tries + 1u : 0u;
    if (spoilt)
        coder->resent++;
    else if (own_is_last_frame(&coder->framer))
        coder->busy = 0;
    else
        coder->framer.number++;
}

/* Between two blocks: move on to whatever is due. */
static inline void own_choose_stage(own_coder *coder)
{
    if (coder->stage == OWN_FRAMING && own_is_frame_finished(&coder->framer)) {
        coder->stage = OWN_AFTER_FRAME;
        coder->filled = 0;
    }
    if (coder->stage == OWN_AFTER_FRAME && coder->filled >= OWN_TRAILING)
        own_judge_frame(coder);
    if (coder->stage == OWN_IDLE && coder->busy && own_is_checked(&coder->framer) && coder->filled >= OWN_LEADING) {
        coder->stage = OWN_BRIDGING;
        memset(&coder->readback, 0, sizeof coder->readback);
    }
    if (coder->stage == OWN_BRIDGING && own_words[coder->word].homeward == 255u) {
        coder->stage = OWN_FRAMING;
        own_open_frame(&coder->framer);
    }
}

/* The next edge of the path. */
static inline uint16_t own_next_edge(own_coder *coder)
{
    uint32_t edge = own_words[coder->word].first_edge;
    if (!coder->left)
        own_choose_stage(coder);
    if (coder->stage == OWN_BRIDGING) {
        edge += own_words[coder->word].homeward;
    } else {
        if (!coder->left) {
            coder->value = coder->stage == OWN_FRAMING ? own_next_block(&coder->framer) : own_random_block(coder);
            coder->left = OWN_BLOCK_SYMBOLS;
        }
        coder->left--;
        for (uint64_t paths; coder->value >= (paths = own_paths(own_edges[edge].next, coder->left)); edge++)
            coder->value -= paths;
        coder->filled += coder->filled < OWN_TRAILING;
    }
    coder->word = own_edges[edge].next;
    return (uint16_t)edge;
}

/* Begin again at the word on which the oscillator is caught. A frame that was under way is sent again. */
static inline void own_restart_coder(own_coder *coder)
{
    coder->resent += coder->stage != OWN_IDLE;
    coder->stage = OWN_IDLE;
    coder->word = OWN_ENTRY_WORD;
    coder->left = coder->filled = 0;
}
