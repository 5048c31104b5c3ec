/* Elementary functions of a `vector`, to a few units of the last place, in either precision.
 *
 * They are inlined, so the compiler computes once what two of them share, as sinh and cosh do.
 * glibc's libmvec would be a call for each, and is missing on macOS and on older ARM systems. */

#define INLINE static inline __attribute__((always_inline))
#define ZERO ((vector){0})
#define SPREAD(x) ((x) - ZERO) /* a scalar or a vector, as a vector */
#define IS_DOUBLE (sizeof(real) == 8)
#define MANTISSA_BITS (IS_DOUBLE ? 52 : 23)
#define EXPONENT_BIAS (IS_DOUBLE ? 1023 : 127)
/* From here on, the unit in the last place is 1. */
#define WHOLE_NUMBERS (real)(IS_DOUBLE ? 0x1p52 : 0x1p23)
#define INFINITE (real) __builtin_inf()

typedef __typeof__(ZERO < ZERO) mask;

/* ln 2 is split so that the first part times any exponent is exact. */
static const real LN2_HIGH = 0x1.62e4p-1, LN2_LOW = 1.4286068203094172321e-6;

INLINE vector choose(mask condition, vector yes, vector no) {
    return (vector)((condition & (mask)yes) | (~condition & (mask)no));
}

INLINE vector one_if(mask condition) { return choose(condition, SPREAD(1), ZERO); }

INLINE mask sign_of(vector x) { return (mask)x & (mask)-ZERO; }

INLINE vector vector_abs(vector x) { return (vector)((mask)x ^ sign_of(x)); }

INLINE vector vector_sqrt(vector x) {
    vector root;
    UNROLLED for (int k = 0; k < WIDTH; k++)
        root[k] = IS_DOUBLE ? __builtin_sqrt(x[k]) : __builtin_sqrtf(x[k]);
    return root;
}

/* exp(x) = scale (1 + excess), where scale is a power of two, or 0 or infinity at the ends. */
typedef struct { vector scale, excess; } exponential;

INLINE exponential split_exp(vector x) {
    static const real TAYLOR[] = {1 / 2.,       1 / 6.,        1 / 24.,        1 / 120.,
                                  1 / 720.,     1 / 5040.,     1 / 40320.,     1 / 362880.,
                                  1 / 3628800., 1 / 39916800., 1 / 479001600., 1 / 6227020800.};
    const real low = IS_DOUBLE ? -709 : -88, high = IS_DOUBLE ? 710 : 89;
    const real rounder = (real)1.5 * WHOLE_NUMBERS + EXPONENT_BIAS;
    x = choose(x < low, SPREAD(low), choose(x > high, SPREAD(high), x));
    const vector rounded = x * (real)1.4426950408889634074 + rounder, twos = rounded - rounder;
    const vector rest = x - twos * LN2_HIGH - twos * LN2_LOW, square = rest * rest;
    /* Sum even and odd terms separately, to halve the latency. */
    const int last = IS_DOUBLE ? 10 : 4;
    vector even = SPREAD(TAYLOR[last]), odd = SPREAD(TAYLOR[last + 1]);
    UNROLLED for (int n = last - 2; n >= 0; n -= 2)
        even = even * square + TAYLOR[n], odd = odd * square + TAYLOR[n + 1];
    const mask exponent = (mask)rounded & (2 * EXPONENT_BIAS + 1);
    return (exponential){(vector)(exponent << MANTISSA_BITS), rest + square * (even + rest * odd)};
}

INLINE vector vector_exp(vector x) {
    const exponential e = split_exp(x);
    return e.scale * (1 + e.excess);
}

INLINE vector vector_expm1(vector x) {
    const exponential e = split_exp(x);
    return e.scale * e.excess + (e.scale - 1);
}

INLINE vector vector_sinh(vector x) {
    const vector excess = vector_expm1(vector_abs(x)), inverse = 1 / (1 + excess);
    const vector twice = excess + choose(inverse == 0, ZERO, excess * inverse);
    return (vector)((mask)((real)0.5 * twice) ^ sign_of(x));
}

INLINE vector vector_cosh(vector x) {
    const vector excess = vector_expm1(vector_abs(x)), inverse = 1 / (1 + excess);
    return (real)0.5 * (1 + excess + inverse);
}

INLINE vector vector_tanh(vector x) {
    const vector lack = vector_expm1(-2 * vector_abs(x));
    return (vector)((mask)(-lack / (2 + lack)) ^ sign_of(x));
}

INLINE vector vector_log(vector x) {
    /* x = 2^twos m with m within a factor of sqrt 2 of 1, and log m = 2 artanh((m - 1) / (m + 1)). */
    const mask tiny = x < (real)(IS_DOUBLE ? 0x1p-1000 : 0x1p-100);
    const mask bits = (mask)choose(tiny, x * WHOLE_NUMBERS, x), one = (mask)SPREAD(1);
    const mask exponent = (bits + (one - (mask)SPREAD((real)0.70710678118654752))) >> MANTISSA_BITS;
    const vector m = (vector)(bits - (exponent << MANTISSA_BITS) + one);
    const vector twos = (vector)(exponent | (mask)SPREAD(WHOLE_NUMBERS)) -
                        (WHOLE_NUMBERS + EXPONENT_BIAS) - choose(tiny, SPREAD(MANTISSA_BITS), ZERO);
    const vector ratio = (m - 1) / (m + 1), square = ratio * ratio;
    vector series = ZERO;
    UNROLLED for (int n = IS_DOUBLE ? 21 : 9; n > 1; n -= 2) series = (series + (real)2 / n) * square;
    const vector value = twos * LN2_HIGH + (2 * ratio + (ratio * series + twos * LN2_LOW));
    const vector special = choose(x < 0, SPREAD((real)__builtin_nan("")), x);
    return choose((x > 0) & (x < INFINITE), value, choose(x == 0, SPREAD(-INFINITE), special));
}

INLINE vector vector_log1p(vector x) {
    const vector sum = 1 + x, lost = x - (sum - 1);
    return vector_log(sum) + choose(vector_abs(lost) > 0, lost / sum, ZERO);
}

INLINE vector vector_power(vector base, vector exponent) {
    return choose(exponent == 0, SPREAD(1), vector_exp(exponent * vector_log(base)));
}
