/* The integrator. Time is in samples, and each variable is in its own standard deviations. */

/* Add to `slope` what it gains if the state changes by so much. */
static inline void own_shift_slope(float *slope, const own_jacobian *jacobian, const float *change)
{
    OWN_FOR(i, OWN_SIZE) OWN_FOR(j, OWN_SIZE) slope[i] = own_fma(jacobian->of_state[i][j], change[j], slope[i]);
}

/* A classical Runge-Kutta step, which also gives the Jacobian at its middle. `slope` is the field at `state`, before
 * and after. Two of the four slopes lie so near others that the Jacobian gives them, and the order is still four. */
static void own_advance(float *state, float *slope, float input, float step, own_jacobian *jacobian)
{
    float place[OWN_SIZE], change[OWN_SIZE], second[OWN_SIZE], third[OWN_SIZE], fourth[OWN_SIZE];
    OWN_FOR(i, OWN_SIZE) place[i] = own_fma(0.5f * step, slope[i], state[i]);
    own_field_with_jacobian(place, input, second, jacobian);
    OWN_FOR(i, OWN_SIZE) {
        change[i] = 0.5f * step * (second[i] - slope[i]);
        third[i] = second[i];
    }
    own_shift_slope(third, jacobian, change);
    OWN_FOR(i, OWN_SIZE) place[i] = own_fma(step, third[i], state[i]);
    own_field(place, input, fourth);
    OWN_FOR(i, OWN_SIZE) {
        const float end =
            own_fma(step * (1.0f / 6.0f), own_fma(2.0f, second[i] + third[i], slope[i] + fourth[i]), state[i]);
        change[i] = end - place[i];
        state[i] = own_wrap(end, own_periods[i]);
    }
    own_shift_slope(fourth, jacobian, change);
    OWN_FOR(i, OWN_SIZE) slope[i] = fourth[i];
}

/* The height above the section, which a cycle ends by rising through. A drive's section is at each whole period. */
static inline float own_height(const float *state)
{
    return OWN_DRIVEN ? own_wrap(state[OWN_SIZE - 1], 1.0f) : own_dot(own_section_normal, state) - OWN_SECTION_LEVEL;
}

/* Move a state that is near the section along its slope, until it lies on it. */
static inline void own_slide_to_section(float *state, const float *slope)
{
    const float late = own_height(state) / own_dot(own_section_normal, slope);
    OWN_FOR(i, OWN_SIZE) state[i] = own_fma(-late, slope[i], state[i]);
}

/* Fill in the state and the velocity at which a step crosses the section, and return the share of the step before that.
 * Velocities are for the whole step. */
static inline float own_find_crossing(const float *from, const float *first_velocity, const float *to,
                                      const float *last_velocity, float *state, float *velocity)
{
    const float below = own_height(from), rise = own_height(to) - below;
    const float first_rate = own_dot(own_section_normal, first_velocity);
    const float last_rate = own_dot(own_section_normal, last_velocity);
    float share = own_clamp(-below / rise, -0.5f, 1.0f);
    OWN_FOR(round, 2)
        share = own_clamp(share - (below + own_hermite(rise, first_rate, last_rate, share)) / rise, -0.5f, 1.0f);
    OWN_FOR(i, OWN_SIZE) {
        const float span = own_wrap(to[i] - from[i], own_periods[i]);
        state[i] = own_wrap(from[i] + own_hermite(span, first_velocity[i], last_velocity[i], share), own_periods[i]);
        velocity[i] = own_fma(share, last_velocity[i] - first_velocity[i], first_velocity[i]);
    }
    own_slide_to_section(state, velocity);
    return share;
}
