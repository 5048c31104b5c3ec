/* The matrix of the paper's step on linear triangles, applied in one pass without assembly. */

typedef struct { vector part[VECTORS]; } pairs;
typedef real four __attribute__((vector_size(4 * sizeof(real)), aligned(4), may_alias));

typedef struct {
    int nodes, window_mask;
    const real *constants; /* of the law */
    const int *row_of;     /* see node_values */
    /* An owned row is its own node, and then a walk around it. See walks.c. */
    const int *starts, *columns, *sources;
    const real *weights; /* two for each step: dt area / 60, of the triangle behind and of both */
    real *transport;     /* M + dt T for each state */
    int *alike;          /* where each row's weights and transport start: see `share_rows` */
    const int *reach;    /* nodes up to i share no triangle with those from reach[i] on */
    pairs *couplings;    /* K */
    /* Rings around the current row, small enough to stay in the cache. */
    pairs *contrasts, *flows;
    real *window, *old_window;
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
        real sum[Q] = {0};
        double *out = (double *)node_values(pushed, pushed_overlap, row);
        add_net_flows(sources, sum);
        UNROLLED for (int s = 0; s < Q; s++) out[s] = rho[s] + dt * sum[s];
    }
}

void take_transport(const Matrix *matrix, double dt, const double *restrict mass,
                    const double *restrict transport) {
    const Matrix m = *matrix;
    real *restrict out = m.transport;
    for (size_t e = 0, end = m.starts[m.nodes]; e < end; e++) {
        if (m.sources[e] < 0) continue;
        const size_t source = m.sources[e];
        UNROLLED for (int s = 0; s < Q; s++) out[e * Q + s] = mass[source] + dt * transport[source * Q + s];
    }
}

/* The transport must not change afterwards. */
void share_rows(const Matrix *m) {
    find_alike_rows(m->nodes, m->starts, m->transport, Q, m->weights, 2, m->alike);
}

enum { FOURS = Q / 4, REST = Q % 4 };
typedef struct { four fours[FOURS + 1]; real rest[4]; } row;

static inline __attribute__((always_inline)) void
add_transport(const Matrix *m, size_t e, size_t slot, int residual, row *moved, row *massive) {
    const real *entry = m->transport + (size_t)e * Q, both = m->weights[2 * (size_t)e + 1];
    const real *x = m->window + slot * Q, *old = m->old_window + slot * Q;
    UNROLLED for (int n = 0; n < FOURS; n++) {
        moved->fours[n] += ((const four *)entry)[n] * ((const four *)x)[n];
        if (residual) massive->fours[n] += both * ((const four *)old)[n];
    }
    UNROLLED for (int n = 0; n < REST; n++) {
        moved->rest[n] += entry[4 * FOURS + n] * x[4 * FOURS + n];
        if (residual) massive->rest[n] += both * old[4 * FOURS + n];
    }
}

/* The integral of three hat functions is area / 60 times 6, 2 or 1 when three, two or none are
 * alike. So from the contrasts g = x_s - x_t, the triangle (i, j, k) gives its corner i
 * (2 K_i + K_j + K_k) (2 g_i + g_j + g_k) + 2 K_i g_i + K_j g_j + K_k g_k. */
static inline __attribute__((always_inline)) void
one_row(const Matrix *m, int i, int residual, real to_mass, double *restrict result) {
    const int own = m->starts[i], end = m->starts[i + 1], mask = m->window_mask;
    const int last = m->columns[end - 1], *columns = m->columns + own;
    const size_t first = m->alike[i];
    row moved = {{{0}}}, massive = {{{0}}};
    pairs flow, K_behind, g_behind, K_own, g_own;
    add_transport(m, first, i & mask, residual, &moved, &massive);
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        K_own.part[n] = m->couplings[i].part[n], g_own.part[n] = m->contrasts[i & mask].part[n];
        K_behind.part[n] = K_own.part[n] + m->couplings[last].part[n];
        g_behind.part[n] = g_own.part[n] + m->contrasts[last & mask].part[n];
        flow.part[n] = m->weights[2 * first + 1] * m->flows[i & mask].part[n];
    }
    for (size_t e = first + 1; e < first + (end - own); e++) {
        const size_t j = (unsigned)*++columns, slot = j & (unsigned)mask;
        const real behind = m->weights[2 * (size_t)e], both = m->weights[2 * (size_t)e + 1];
        add_transport(m, e, slot, residual, &moved, &massive);
        UNROLLED for (int n = 0; n < VECTORS; n++) {
            const vector K = K_own.part[n] + m->couplings[j].part[n];
            const vector g = g_own.part[n] + m->contrasts[slot].part[n];
            const vector part = behind * (K + K_behind.part[n]) * (g + g_behind.part[n]);
            flow.part[n] += part + both * m->flows[slot].part[n];
            K_behind.part[n] = K, g_behind.part[n] = g;
        }
    }
    real net[Q] = {0};
    add_net_flows(flow.part, net);
    UNROLLED for (int n = 0; n < FOURS; n++) {
        typedef double wide __attribute__((vector_size(32), aligned(8), may_alias));
        four sum = moved.fours[n] - (four){net[4 * n], net[4 * n + 1], net[4 * n + 2], net[4 * n + 3]};
        if (residual) sum = to_mass * massive.fours[n] - sum;
        ((wide *)result)[n] = __builtin_convertvector(sum, wide);
    }
    UNROLLED for (int n = 0; n < REST; n++) {
        const real sum = moved.rest[n] - net[4 * FOURS + n];
        result[4 * FOURS + n] = residual ? to_mass * massive.rest[n] - sum : sum;
    }
}

static inline void enter(real *restrict slot, const double *restrict values) {
    PREFETCH(values, 8 * Q, 1024);
    UNROLLED for (int s = 0; s < Q; s++) slot[s] = values[s];
}

static inline __attribute__((always_inline)) void
product(const Matrix *matrix, const double *x, const double *x_overlap, int residual, real to_mass,
        const double *old, const double *old_overlap, double *restrict out) {
    const Matrix m = *matrix;
    for (int first = 0, ready = 0; first < m.nodes; first += BATCH) {
        const int stop = first + BATCH < m.nodes ? first + BATCH : m.nodes;
        for (; ready < m.reach[stop - 1]; ready++) {
            const int row = m.row_of[ready];
            const size_t slot = ready & m.window_mask;
            const double *rho = node_values(x, x_overlap, row);
            PREFETCH(m.couplings + ready, sizeof(pairs), 1024);
            UNROLLED for (int n = 0; n < VECTORS; n++) {
                const vector g = contrasts(rho, n);
                m.contrasts[slot].part[n] = g, m.flows[slot].part[n] = m.couplings[ready].part[n] * g;
            }
            enter(m.window + slot * Q, rho);
            if (residual) enter(m.old_window + slot * Q, node_values(old, old_overlap, row));
        }
        for (int i = first; i < stop; i++) {
            if (m.row_of[i] < 0) continue;
            double *result = out + (size_t)m.row_of[i] * Q;
            PREFETCH(m.transport + (size_t)m.alike[i] * Q, 7 * Q * sizeof(real), 2048);
            PREFETCH(m.weights + 2 * (size_t)m.alike[i], 14 * sizeof(real), 1024);
            PREFETCH(m.columns + m.starts[i], 1, 512);
            PREFETCH(result, 8 * Q, 1024);
            one_row(&m, i, residual, to_mass, result);
        }
    }
}

/* The owned rows of A x. */
void multiply(const Matrix *matrix, const double *x, const double *x_overlap, double *out) {
    product(matrix, x, x_overlap, 0, 0, NULL, NULL, out);
}

/* The owned rows of M old - A x. */
void residual(const Matrix *matrix, double dt, const double *x, const double *x_overlap,
              const double *old, const double *old_overlap, double *out) {
    product(matrix, x, x_overlap, 1, 5 / dt, /* the mass has area / 12 */ old, old_overlap, out);
}
