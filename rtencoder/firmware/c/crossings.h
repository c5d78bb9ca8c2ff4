/* Where the estimate crosses the section. A correction may jump the section, so only the flow can arm the detector. */

typedef struct {
    uint8_t armed;
    uint8_t rising;
} own_detector;

/* Whether a step of the flow, between these heights, ends a cycle. */
static inline int own_crosses(own_detector *detector, float before, float after)
{
    detector->rising = after > before;
    if (OWN_DRIVEN ? fabsf(after) > 0.25f : after < 0.0f && !detector->rising) {
        detector->armed = 1;
        return 0;
    }
    if (!(detector->armed && detector->rising && after >= 0.0f))
        return 0;
    detector->armed = 0;
    return 1;
}
