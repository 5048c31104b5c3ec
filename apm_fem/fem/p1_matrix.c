/* The matrix of the paper's step on linear triangles, applied in one pass without assembly. */

#define VECTORS (PADDED_PAIRS / WIDTH)

typedef struct { vector part[VECTORS]; } pairs;
typedef double four_doubles __attribute__((vector_size(32), aligned(8), may_alias));

typedef struct {
    int nodes, ring_mask;
    const real *constants;                /* of COUPLING */
    const int *row_of;                    /* a node's row on this rank, or -1 in the overlap */
    const int *starts, *columns;          /* the pattern of mass and transport */
    const real *mass, *transport;         /* M, and M + dt T for each state */
    const int *triangle_starts, *corners; /* by their lowest corner: the other two */
    const real *weights;                  /* dt area / 60 */
    const int *reach;         /* nodes up to i share no triangle with those from reach[i] on */
    pairs *couplings;         /* K */
    pairs *contrasts, *flows; /* rings, small enough to stay in the cache */
} Matrix;

static inline vector pick(const double *x, const int *state) {
    typedef double wide __attribute__((vector_size(8 * WIDTH)));
    wide picked;
    UNROLLED for (int k = 0; k < WIDTH; k++) picked[k] = x[state[k]];
    return __builtin_convertvector(picked, vector);
}

/* Evaluate K at the nodes. */
void lag(const Matrix *matrix, const double *restrict densities) {
    const Matrix m = *matrix;
    const real *restrict constants = m.constants;
    for (int i = 0; i < m.nodes; i++) {
        const double *rho = densities + (size_t)i * Q;
        double sum = 0;
        UNROLLED for (int s = 0; s < Q; s++) sum += rho[s];
        const real total = sum;
        pairs coupling;
        UNROLLED for (int n = 0; n < VECTORS; n++) {
            const vector own = pick(rho, FIRST + WIDTH * n), other = pick(rho, SECOND + WIDTH * n);
            coupling.part[n] = COUPLING(own, other, total, constants);
        }
        m.couplings[i] = coupling;
    }
}

/* The integral of three hat functions is area / 60 times 6, 2 or 1 when three, two or none are
 * alike. So from the contrasts g = x_s - x_t, corner i gets
 * (K_i + sum K) (g_i + sum g) + K_i g_i + sum K g. */
static inline void add_flips(const Matrix *m, int i, int j, int k, real weight) {
    const int mask = m->ring_mask;
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        const vector Ki = m->couplings[i].part[n], gi = weight * m->contrasts[i & mask].part[n];
        const vector Kj = m->couplings[j].part[n], gj = weight * m->contrasts[j & mask].part[n];
        const vector Kk = m->couplings[k].part[n], gk = weight * m->contrasts[k & mask].part[n];
        const vector K = Ki + Kj + Kk, g = gi + gj + gk, Kg = Ki * gi + Kj * gj + Kk * gk;
        m->flows[i & mask].part[n] += (Ki + K) * (gi + g) + (Ki * gi + Kg);
        m->flows[j & mask].part[n] += (Kj + K) * (gj + g) + (Kj * gj + Kg);
        m->flows[k & mask].part[n] += (Kk + K) * (gk + g) + (Kk * gk + Kg);
    }
}

/* Row i of (M + dt T) x, less M old if that is given. */
static inline __attribute__((always_inline)) void
transport_row(const Matrix *m, int i, const double *x, const double *old, double *sum) {
    enum { WHOLE = Q / 4 * 4 };
    four_doubles fours[Q / 4 + 1] = {{0}};
    double rest[4] = {0};
    for (int e = m->starts[i]; e < m->starts[i + 1]; e++) {
        const size_t at = (size_t)m->columns[e] * Q;
        const real *entry = m->transport + (size_t)e * Q;
        UNROLLED for (int s = 0; s < WHOLE; s += 4) {
            const four_doubles entries = {entry[s], entry[s + 1], entry[s + 2], entry[s + 3]};
            fours[s / 4] += entries * *(const four_doubles *)(x + at + s);
            if (old) fours[s / 4] -= (double)m->mass[e] * *(const four_doubles *)(old + at + s);
        }
        UNROLLED for (int s = WHOLE; s < Q; s++) {
            rest[s % 4] += entry[s] * x[at + s];
            if (old) rest[s % 4] -= m->mass[e] * old[at + s];
        }
    }
    UNROLLED for (int s = 0; s < Q; s++) sum[s] = s < WHOLE ? fours[s / 4][s % 4] : rest[s % 4];
}

static inline __attribute__((always_inline)) void
product(const Matrix *matrix, const double *restrict x, const double *restrict old,
        double *restrict out) {
    const Matrix m = *matrix;
    int ready = 0;
    for (int i = 0; i < m.nodes; i++) {
        PREFETCH(m.transport + (size_t)m.starts[i] * Q, 7 * Q * sizeof(real), 2048);
        PREFETCH(m.columns + m.starts[i], 1, 512);
        PREFETCH(m.corners + 2 * m.triangle_starts[i], 1, 512);
        PREFETCH(m.weights + m.triangle_starts[i], 1, 512);
        if (old) PREFETCH(m.mass + m.starts[i], 1, 1024);
        for (; ready < m.reach[i]; ready++) {
            const double *rho = x + (size_t)ready * Q;
            PREFETCH(rho, 8 * Q, 1024);
            PREFETCH(m.couplings + ready, sizeof(pairs), 1024);
            if (old) PREFETCH(old + (size_t)ready * Q, 8 * Q, 1024);
            UNROLLED for (int n = 0; n < VECTORS; n++) {
                m.contrasts[ready & m.ring_mask].part[n] =
                    pick(rho, FIRST + WIDTH * n) - pick(rho, SECOND + WIDTH * n);
                m.flows[ready & m.ring_mask].part[n] = (vector){0};
            }
        }
        for (int t = m.triangle_starts[i]; t < m.triangle_starts[i + 1]; t++)
            add_flips(&m, i, m.corners[2 * t], m.corners[2 * t + 1], m.weights[t]);
        if (m.row_of[i] < 0) continue;

        double sum[Q], *row = out + (size_t)m.row_of[i] * Q;
        real flips[Q] = {0};
        PREFETCH(row, 8 * Q, 1024);
        transport_row(&m, i, x, old, sum);
        const real *flow = (const real *)&m.flows[i & m.ring_mask];
        UNROLLED for (int k = 0; k < PAIRS; k++)
            flips[FIRST[k]] += flow[k], flips[SECOND[k]] -= flow[k];
        UNROLLED for (int s = 0; s < Q; s++) row[s] = old ? flips[s] - sum[s] : sum[s] - flips[s];
    }
}

/* The owned rows of A x. */
void multiply(const Matrix *matrix, const double *x, double *out) { product(matrix, x, NULL, out); }

/* The owned rows of M old - A x. */
void residual(const Matrix *matrix, const double *x, const double *old, double *out) {
    if (old) product(matrix, x, old, out);
}
