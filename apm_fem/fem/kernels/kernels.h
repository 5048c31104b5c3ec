/* Shared by the kernels. compiler.py defines Q, LANES, the pairs of states and `real`, and adds
 * the flip law, laws/pairs.h. Nodes are those of one rank's patch, in banded order. */
#include <stddef.h>

#define PAIRS (Q * (Q - 1) / 2)
#define WIDTH (int)(32 / sizeof(real))
#define VECTORS ((PAIRS + WIDTH - 1) / WIDTH)
#define PADDED_PAIRS (VECTORS * WIDTH)
#define UNROLLED _Pragma("GCC unroll 16")

/* The hardware's prefetcher loses track of so many streams once they leave the cache. */
#define PREFETCH(address, bytes, ahead)                                                            \
    UNROLLED for (int offset = 0; offset < (int)(bytes); offset += 64)                             \
        __builtin_prefetch((const char *)(address) + (ahead) + offset)

typedef real vector __attribute__((vector_size(32), aligned(4), may_alias));

static const int FIRST[PADDED_PAIRS] = {FIRST_STATES}, SECOND[PADDED_PAIRS] = {SECOND_STATES};

/* A field is two arrays of Q doubles a row: the owned rows, and those of the overlap, which
 * `row` numbers -1, -2, ... So nothing is copied but the overlap. */
static inline const double *node_values(const double *owned, const double *overlap, int row) {
    return row >= 0 ? owned + (size_t)row * Q : overlap + (size_t)(-1 - row) * Q;
}

static inline vector pick(const double *x, const int *state) {
    typedef double wide __attribute__((vector_size(8 * WIDTH)));
    wide picked;
    UNROLLED for (int k = 0; k < WIDTH; k++) picked[k] = x[state[k]];
    return __builtin_convertvector(picked, vector);
}

/* x_s - x_t for the n-th vector of pairs. */
static inline vector contrasts(const double *x, int n) {
    return pick(x, FIRST + WIDTH * n) - pick(x, SECOND + WIDTH * n);
}
