/* The matrix of the paper's step on linear triangles, applied in one pass without assembly. */

typedef struct { vector part[VECTORS]; } pairs;
typedef real four __attribute__((vector_size(4 * sizeof(real)), aligned(4), may_alias));

typedef struct {
    int nodes, ring_mask, window_mask;
    const real *constants;                /* of the law */
    const int *row_of;                    /* see node_values */
    const int *starts, *columns;          /* the pattern of mass and transport */
    const real *mass;
    real *transport;                      /* M + dt T for each state */
    const int *triangle_starts, *corners; /* by their lowest corner: the other two */
    const real *weights;                  /* dt area / 60 */
    const int *reach;         /* nodes up to i share no triangle with those from reach[i] on */
    pairs *couplings;         /* K */
    pairs *contrasts, *flows; /* rings, small enough to stay in the cache */
    real *window, *old_window; /* rings too, of the fields around the current row */
} Matrix;

static inline __attribute__((always_inline)) void
lag_node(const Matrix *m, int i, const double *rho, const double *field, float *rough, vector *sources) {
    typedef float narrow __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
    pairs coupling;
    evaluate_lagged(rho, field, m->constants, coupling.part, sources);
    m->couplings[i] = coupling;
    narrow *copy = (narrow *)(rough + (size_t)i * ((PAIRS + 7) / 8 * 8));
    UNROLLED for (int n = 0; n < VECTORS; n++) copy[n] = __builtin_convertvector(coupling.part[n], narrow);
}

/* Evaluate K at the nodes, here and for `rough`, the couplings in single precision. `pushed` gets
 * rho + dt sum_t S_st. Without it, `field` is not used. */
void lag(const Matrix *matrix, float *rough, double dt, const double *owned, const double *overlap,
         const double *field, const double *field_overlap, double *pushed, double *pushed_overlap) {
    const Matrix m = *matrix;
    vector sources[VECTORS];
    if (!pushed) {
        for (int i = 0; i < m.nodes; i++)
            lag_node(&m, i, node_values(owned, overlap, m.row_of[i]), NULL, rough, sources);
        return;
    }
    for (int i = 0; i < m.nodes; i++) {
        const int row = m.row_of[i];
        const double *rho = node_values(owned, overlap, row);
        lag_node(&m, i, rho, field ? node_values(field, field_overlap, row) : NULL, rough, sources);
        double sum[Q] = {0}, *out = (double *)node_values(pushed, pushed_overlap, row);
        UNROLLED for (int k = 0; k < PAIRS; k++) {
            const real source = sources[k / WIDTH][k % WIDTH];
            sum[FIRST[k]] += source, sum[SECOND[k]] -= source;
        }
        UNROLLED for (int s = 0; s < Q; s++) out[s] = rho[s] + dt * sum[s];
    }
}

void take_transport(const Matrix *matrix, double dt, const double *restrict transport) {
    const Matrix m = *matrix;
    real *restrict out = m.transport;
    for (size_t e = 0, end = m.starts[m.nodes]; e < end; e++) {
        const double mass = m.mass[e];
        UNROLLED for (int s = 0; s < Q; s++) out[e * Q + s] = mass + dt * transport[e * Q + s];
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

/* Row i of (M + dt T) x, less M old for a residual. */
static inline __attribute__((always_inline)) void
transport_row(const Matrix *m, int i, int residual, real *sum) {
    enum { WHOLE = Q / 4 * 4 };
    four fours[Q / 4 + 1] = {{0}};
    real rest[4] = {0};
    for (int e = m->starts[i]; e < m->starts[i + 1]; e++) {
        const int at = (m->columns[e] & m->window_mask) * Q;
        const real *entry = m->transport + (size_t)e * Q;
        const real *x = m->window + at, *old = m->old_window + at;
        UNROLLED for (int s = 0; s < WHOLE; s += 4) {
            fours[s / 4] += *(const four *)(entry + s) * *(const four *)(x + s);
            if (residual) fours[s / 4] -= m->mass[e] * *(const four *)(old + s);
        }
        UNROLLED for (int s = WHOLE; s < Q; s++) {
            rest[s % 4] += entry[s] * x[s];
            if (residual) rest[s % 4] -= m->mass[e] * old[s];
        }
    }
    UNROLLED for (int s = 0; s < Q; s++) sum[s] = s < WHOLE ? fours[s / 4][s % 4] : rest[s % 4];
}

static inline void enter(real *restrict slot, const double *restrict values) {
    PREFETCH(values, 8 * Q, 1024);
    UNROLLED for (int s = 0; s < Q; s++) slot[s] = values[s];
}

static inline __attribute__((always_inline)) void
product(const Matrix *matrix, const double *x, const double *x_overlap, int residual,
        const double *old, const double *old_overlap, double *restrict out) {
    const Matrix m = *matrix;
    int ready = 0;
    for (int i = 0; i < m.nodes; i++) {
        PREFETCH(m.transport + (size_t)m.starts[i] * Q, 7 * Q * sizeof(real), 2048);
        PREFETCH(m.columns + m.starts[i], 1, 512);
        PREFETCH(m.corners + 2 * m.triangle_starts[i], 1, 512);
        PREFETCH(m.weights + m.triangle_starts[i], 1, 512);
        if (residual) PREFETCH(m.mass + m.starts[i], 1, 1024);
        for (; ready < m.reach[i]; ready++) {
            const int row = m.row_of[ready], slot = (ready & m.window_mask) * Q;
            const double *rho = node_values(x, x_overlap, row);
            PREFETCH(m.couplings + ready, sizeof(pairs), 1024);
            UNROLLED for (int n = 0; n < VECTORS; n++) {
                m.contrasts[ready & m.ring_mask].part[n] = contrasts(rho, n);
                m.flows[ready & m.ring_mask].part[n] = (vector){0};
            }
            enter(m.window + slot, rho);
            if (residual) enter(m.old_window + slot, node_values(old, old_overlap, row));
        }
        for (int t = m.triangle_starts[i]; t < m.triangle_starts[i + 1]; t++)
            add_flips(&m, i, m.corners[2 * t], m.corners[2 * t + 1], m.weights[t]);
        if (m.row_of[i] < 0) continue;

        double *result = out + (size_t)m.row_of[i] * Q;
        real sum[Q];
        PREFETCH(result, 8 * Q, 1024);
        transport_row(&m, i, residual, sum);
        const real *flow = (const real *)&m.flows[i & m.ring_mask];
        UNROLLED for (int k = 0; k < PAIRS; k++) sum[FIRST[k]] -= flow[k], sum[SECOND[k]] += flow[k];
        UNROLLED for (int s = 0; s < Q; s++) result[s] = residual ? -sum[s] : sum[s];
    }
}

/* The owned rows of A x. */
void multiply(const Matrix *matrix, const double *x, const double *x_overlap, double *out) {
    product(matrix, x, x_overlap, 0, NULL, NULL, out);
}

/* The owned rows of M old - A x. */
void residual(const Matrix *matrix, const double *x, const double *x_overlap, const double *old,
              const double *old_overlap, double *out) {
    product(matrix, x, x_overlap, 1, old, old_overlap, out);
}
