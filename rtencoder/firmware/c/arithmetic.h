/* Arithmetic. */

/* At -O2, GCC would keep a loop over three numbers, and its counting would cost more than its work. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#define OWN_FOR(index, count) _Pragma("GCC unroll 12") for (int index = 0; index < (count); index++)
#else
#define OWN_FOR(index, count) for (int index = 0; index < (count); index++)
#endif

/* a * b + c, in one instruction where the processor has it. */
static inline float own_fma(float a, float b, float c)
{
#if defined(__FP_FAST_FMAF) || defined(FP_FAST_FMAF)
    return fmaf(a, b, c);
#else
    return a * b + c;
#endif
}

/* The library's root also sets errno, which an interrupt must not touch. */
static inline float own_sqrt(float value)
{
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP)
    float root;
    __asm__("vsqrt.f32 %0, %1" : "=t"(root) : "t"(value));
    return root;
#else
    return sqrtf(value);
#endif
}

static inline float own_min(float a, float b)
{
    return b < a ? b : a;
}

static inline float own_max(float a, float b)
{
    return a < b ? b : a;
}

/* A value that is not a number becomes `low`. */
static inline float own_clamp(float value, float low, float high)
{
    return value > high ? high : value >= low ? value : low;
}

/* An angle, less a whole turn if it is beyond half of one. A period of 0 means that the value is no angle. */
static inline float own_wrap(float value, float period)
{
    if (period == 0.0f)
        return value;
    return value > 0.5f * period ? value - period : value < -0.5f * period ? value + period : value;
}

static inline float own_dot(const float *a, const float *b)
{
    float sum = a[0] * b[0];
    OWN_FOR(i, OWN_SIZE - 1) sum = own_fma(a[i + 1], b[i + 1], sum);
    return sum;
}

/* Hermite's cubic from 0 to `span`, with these slopes at its ends, at the share `t` of the way. */
static inline float own_hermite(float span, float first_slope, float last_slope, float t)
{
    const float cubic = first_slope + last_slope - 2.0f * span;
    return t * own_fma(t, own_fma(t, cubic, span - first_slope - cubic), first_slope);
}

/* The slopes of the field against the state and the input. */
typedef struct {
    float of_state[OWN_SIZE][OWN_SIZE];
    float of_input[OWN_SIZE];
} own_jacobian;

/* The value at x, or the slope, of straight lines through so many points (x, y), which are level beyond them. */
static inline float own_curve(const float (*points)[2], int count, float x, int wants_slope)
{
    int low = 0, high = count - 1;
    float slope;
    if (!(x >= points[low][0] && x < points[high][0]))
        return wants_slope ? 0.0f : x != x ? x : points[x < points[low][0] ? low : high][1];
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        *(x < points[middle][0] ? &high : &low) = middle;
    }
    slope = (points[high][1] - points[low][1]) / (points[high][0] - points[low][0]);
    return wants_slope ? slope : own_fma(slope, x - points[low][0], points[low][1]);
}
