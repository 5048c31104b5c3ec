/* Definitions for all kernels. compiler.py defines the number of states Q, PADDED_Q, the pairs
 * of states and the type `real`. Nodes are those of one rank's subdomain, in banded order. */
#include <stddef.h>

/* Intel's icx may keep parts of its fast math despite -fno-fast-math. */
#ifdef __INTEL_LLVM_COMPILER
#pragma float_control(precise, on)
#endif

/* Return whether sums keep their order and NaN is seen, as the kernels need. Adding and then
 * subtracting `rounder`, 1.5 * 2^52, must round x = 2.75 to a whole number. */
int keeps_ieee_arithmetic(double x, double rounder, double not_a_number) {
    const double sum = x + rounder;
    return sum - rounder == 3 && not_a_number != not_a_number;
}

#define PAIRS (Q * (Q - 1) / 2)
#define WIDTH (int)(32 / sizeof(real))
#define VECTORS ((PAIRS + WIDTH - 1) / WIDTH)
#define PADDED_PAIRS (VECTORS * WIDTH)
#define UNROLLED _Pragma("GCC unroll 16")

/* Prefetch by hand: the hardware loses track of so many streams once they leave the cache. */
#define PREFETCH(address, bytes, ahead)                                                            \
    UNROLLED for (int offset = 0; offset < (int)(bytes); offset += 64)                             \
        __builtin_prefetch((const char *)(address) + (ahead) + offset)

typedef real vector __attribute__((vector_size(32), aligned(4), may_alias));
typedef real four __attribute__((vector_size(4 * sizeof(real)), aligned(4), may_alias));
/* One value for each state, padded to a power of two. */
typedef real states __attribute__((vector_size(sizeof(real) * PADDED_Q), aligned(4), may_alias));

static const int FIRST[PADDED_PAIRS] = {FIRST_STATES}, SECOND[PADDED_PAIRS] = {SECOND_STATES};

/* Return the Q values of one row of a function. A function is two arrays: the owned rows, and
 * the ghost rows of the overlap, which `row` numbers -1, -2, ... So only the overlap is ever
 * copied. */
static inline const double *node_values(const double *owned, const double *overlap, int row) {
    return row >= 0 ? owned + (size_t)row * Q : overlap + (size_t)(-1 - row) * Q;
}

/* Copy a function's owned and ghost rows into one array, in the order of the subdomain's nodes. */
static inline void to_patch_order(int nodes, const int *row_of, const double *owned,
                                  const double *overlap, states *out) {
    for (int i = 0; i < nodes; i++) {
        const double *values = node_values(owned, overlap, row_of[i]);
        UNROLLED for (int s = 0; s < Q; s++) out[i][s] = values[s];
    }
}

typedef __typeof__(_Generic((real)0, float: 0, default: 0LL)) permutation __attribute__((vector_size(32)));

/* Return the vector whose element k is element which[k] of `low` followed by `high`. GCC does
 * not find this instruction by itself. */
static inline __attribute__((always_inline)) vector shuffle(vector low, vector high, permutation which) {
#ifdef __clang__
    vector result;
    UNROLLED for (int k = 0; k < WIDTH; k++) result[k] = (which[k] < WIDTH ? low : high)[which[k] % WIDTH];
    return result;
#else
    return __builtin_shuffle(low, high, which);
#endif
}

static inline __attribute__((always_inline)) vector pick(const double *x, const int *state) {
    vector low, high, picked;
    permutation which;
    if (Q > 2 * WIDTH) {
        UNROLLED for (int k = 0; k < WIDTH; k++) picked[k] = x[state[k]];
        return picked;
    }
    /* Set every element: a partly filled vector goes through memory, and stalls. */
    UNROLLED for (int k = 0; k < WIDTH; k++)
        low[k] = x[k % Q], high[k] = x[(WIDTH + k) % Q], which[k] = state[k];
    return shuffle(low, Q > WIDTH ? high : low, which);
}

/* Add each pair's flow to its FIRST state, and take it from its SECOND. */
static inline __attribute__((always_inline)) void add_net_flows(const vector *flows, real *sum) {
    if (VECTORS > 2 || Q > WIDTH) {
        UNROLLED for (int k = 0; k < PAIRS; k++) {
            const real flow = flows[k / WIDTH][k % WIDTH];
            sum[FIRST[k]] += flow, sum[SECOND[k]] -= flow;
        }
        return;
    }
    vector net = {0};
    UNROLLED for (int turn = 1; turn < Q; turn++) {
        permutation which = {0};
        vector sign = {0};
        UNROLLED for (int s = 0; s < Q && s < WIDTH; s++) {
            const int t = (s + turn) % Q, first = s < t ? s : t, second = s + t - first;
            which[s] = first * (2 * Q - first - 3) / 2 + second - 1, sign[s] = s < t ? 1 : -1;
        }
        net += sign * shuffle(flows[0], flows[VECTORS > 1], which);
    }
    UNROLLED for (int s = 0; s < Q && s < WIDTH; s++) sum[s] += net[s];
}

/* Return the contrasts x_s - x_t for the n-th vector of pairs (s, t). */
static inline vector contrasts(const double *x, int n) {
    return pick(x, FIRST + WIDTH * n) - pick(x, SECOND + WIDTH * n);
}

static inline int are_equal(const real *a, const real *b, int count) {
    real size = 0, gap = 0;
    for (int k = 0; k < count; k++) {
        const real own = a[k] > 0 ? a[k] : -a[k], apart = a[k] > b[k] ? a[k] - b[k] : b[k] - a[k];
        size = own > size ? own : size, gap = apart > gap ? apart : gap;
    }
    return gap <= (sizeof(real) == 8 ? 1e-13 : 2e-7) * size;
}

/* Point each row of a sparse matrix at an earlier one that equals it up to rounding. On a
 * structured mesh a few rows then stand for all, and stay in the cache. Each entry has `width`
 * numbers in `values` and `other_width` in `others`. On entry, `value_starts` equals `starts`. */
static inline void find_equal_rows(int nodes, const int *starts, const real *values, int width,
                                   const real *others, int other_width, int *value_starts) {
    enum { KEPT = 12 };
    int kept[KEPT], count = 0;
    /* Give up once so many rows differ that the mesh cannot be structured. */
    for (int i = 0; i < nodes && count < i / 2 + 1000; i++) {
        const size_t own = starts[i];
        const int length = starts[i + 1] - own;
        for (int n = 0; length && n < count && n < KEPT && value_starts[i] == (int)own; n++) {
            const size_t start = starts[kept[n]];
            if (starts[kept[n] + 1] - (int)start == length &&
                are_equal(values + own * width, values + start * width, length * width) &&
                are_equal(others + own * other_width, others + start * other_width, length * other_width))
                value_starts[i] = start;
        }
        if (length && value_starts[i] == (int)own) kept[count++ % KEPT] = i;
    }
}
