/* The graph of the words that a message may use. A word stands for the section states that have its symbols round
 * them. These lie along a short line, and a state's place on that line is its offset. */

typedef struct {
    float state[OWN_SIZE];     /* in the middle of the line */
    float direction[OWN_SIZE]; /* of the line, for a unit of offset */
    float normal[OWN_SIZE];    /* of the stable manifold: a state's offset is this times its difference from `state` */
    float most_offset;         /* beyond which a state would come near the border */
    float step;                /* in samples, from one row of its cycle's plan to the next */
    uint16_t first_edge;
    uint16_t kind;             /* Words of one kind have as many paths as each other, of every length. */
    uint8_t homeward;          /* the edge that leads towards the anchor, at which frames begin; 255 at the anchor */
    uint8_t symbol;
    uint8_t twins;             /* A bit for each symbol that would also make a word, in place of `symbol`. */
} own_word;

typedef struct {
    float offset[3]; /* the polynomial that gives this word's offset from the next one's */
    uint16_t next;
} own_edge;
