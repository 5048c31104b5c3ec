/* Applies the matrix A of the paper's step on linear triangles, in one pass and without
 * assembly. */

/* Sums over a row need no shuffles, so they use the widest vectors that the pairs fill. */
#ifdef __AVX512F__
enum { JOINED = VECTORS % 2 ? 1 : 2 };
#else
enum { JOINED = 1 };
#endif
enum { SPANS = VECTORS / JOINED };
typedef real span __attribute__((vector_size(32 * JOINED), aligned(4), may_alias));
typedef union { vector part[VECTORS]; span spans[SPANS]; } pairs;
typedef struct { pairs K, g; real x[PADDED_Q], old[PADDED_Q]; } cached_node;

typedef struct {
    const real *constants; /* the flip law's constants and table: see law.h */
    const Table *table;
    int nodes, window_mask;
    const int *row_of;     /* each node's row, as node_values takes it */
    /* An owned row lists its own node, and then the neighbours around it. See p1_fans.c. */
    const int *starts, *columns, *entries;
    const real *weights; /* dt / 60 times the two areas that p1_fans.c gives each neighbour */
    real *transport;     /* M + dt T for each state */
    int *value_starts;   /* where each row's weights and transport start: see `deduplicate_rows` */
    const int *reach;    /* Nodes up to i have no neighbour from reach[i] on. */
    pairs *couplings;    /* K */
    /* a ring buffer of the nodes near the current row, which stays in the cache */
    cached_node *window;
} Matrix;

static inline __attribute__((always_inline)) void
lag_node(const Matrix *m, int i, const double *rho, const double *field, float *single, vector *sources) {
    typedef float narrow __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
    pairs coupling;
    evaluate_lagged(rho, field, m->constants, m->table, coupling.part, sources);
    m->couplings[i] = coupling;
    narrow *copy = (narrow *)(single + (size_t)i * ((PAIRS + 7) / 8 * 8));
    UNROLLED for (int n = 0; n < VECTORS; n++) copy[n] = __builtin_convertvector(coupling.part[n], narrow);
}

/* Evaluate K at the nodes, and copy it in single precision to `single`. `rhs` receives
 * rho + dt sum_t S_st. If `rhs` is NULL, `field` is not used. */
void lag(const Matrix *matrix, float *single, double dt, const double *owned, const double *overlap,
         const double *field, const double *field_overlap, double *rhs, double *rhs_overlap) {
    const Matrix m = *matrix;
    vector sources[VECTORS];
    if (!rhs) {
        for (int i = 0; i < m.nodes; i++)
            lag_node(&m, i, node_values(owned, overlap, m.row_of[i]), NULL, single, sources);
        return;
    }
    for (int i = 0; i < m.nodes; i++) {
        const int row = m.row_of[i];
        const double *rho = node_values(owned, overlap, row);
        lag_node(&m, i, rho, field ? node_values(field, field_overlap, row) : NULL, single, sources);
        real sum[Q] = {0};
        double *out = (double *)node_values(rhs, rhs_overlap, row);
        add_net_flows(sources, sum);
        UNROLLED for (int s = 0; s < Q; s++) out[s] = rho[s] + dt * sum[s];
    }
}

void update_transport(const Matrix *matrix, double dt, const double *restrict mass,
                      const double *restrict transport) {
    const Matrix m = *matrix;
    real *restrict out = m.transport;
    for (size_t e = 0, end = m.starts[m.nodes]; e < end; e++) {
        if (m.entries[e] < 0) continue;
        const size_t source = m.entries[e];
        UNROLLED for (int s = 0; s < Q; s++) out[e * Q + s] = mass[source] + dt * transport[source * Q + s];
    }
}

/* Let equal rows use one copy of their values. The transport must not change afterwards. */
void deduplicate_rows(const Matrix *m) {
    find_equal_rows(m->nodes, m->starts, m->transport, Q, m->weights, 2, m->value_starts);
}

enum { FOURS = Q / 4, REST = Q % 4, USUAL_LENGTH = 7 /* a node and six neighbours */ };
typedef struct { four fours[FOURS + 1]; real rest[4]; } row;
typedef struct { pairs flow; row by_transport, by_mass; } row_sums;

static inline __attribute__((always_inline)) void
add_transport(const Matrix *m, size_t e, const cached_node *node, int residual, row *by_transport,
              row *by_mass) {
    const real *entry = m->transport + (size_t)e * Q, both = m->weights[2 * (size_t)e + 1];
    const real *x = node->x, *old = node->old;
    UNROLLED for (int n = 0; n < FOURS; n++) {
        by_transport->fours[n] += ((const four *)entry)[n] * ((const four *)x)[n];
        if (residual) by_mass->fours[n] += both * ((const four *)old)[n];
    }
    UNROLLED for (int n = 0; n < REST; n++) {
        by_transport->rest[n] += entry[4 * FOURS + n] * x[4 * FOURS + n];
        if (residual) by_mass->rest[n] += both * old[4 * FOURS + n];
    }
}

/* Sum row i over the triangles around its node. The integral of three hat functions is area / 60
 * times 6, 2 or 1 when three, two or none are the same. So with the contrasts g = x_s - x_t, the
 * triangle (i, j, k) contributes to its corner i
 *
 *     (2 K_i + K_j + K_k) (2 g_i + g_j + g_k) + 2 K_i g_i + K_j g_j + K_k g_k. */
static inline __attribute__((always_inline)) void
sum_fan(const Matrix *m, int i, int length, int residual, row_sums *restrict out) {
    const unsigned *columns = (const unsigned *)m->columns + m->starts[i];
    const size_t first = m->value_starts[i], mask = m->window_mask;
    const cached_node *own = m->window + (i & mask), *last = m->window + (columns[length - 1] & mask);
    row by_transport = {{{0}}}, by_mass = {{{0}}};
    span sums[SPANS], K_behind[SPANS], g_behind[SPANS];
    add_transport(m, first, own, residual, &by_transport, &by_mass);
    UNROLLED for (int n = 0; n < SPANS; n++) {
        K_behind[n] = own->K.spans[n] + last->K.spans[n], g_behind[n] = own->g.spans[n] + last->g.spans[n];
        sums[n] = m->weights[2 * first + 1] * own->K.spans[n] * own->g.spans[n];
    }
    _Pragma("GCC unroll 6") for (int step = 1; step < length; step++) {
        const cached_node *node = m->window + (columns[step] & mask);
        const real behind = m->weights[2 * (first + step)], both = m->weights[2 * (first + step) + 1];
        add_transport(m, first + step, node, residual, &by_transport, &by_mass);
        UNROLLED for (int n = 0; n < SPANS; n++) {
            const span K = own->K.spans[n] + node->K.spans[n], g = own->g.spans[n] + node->g.spans[n];
            sums[n] += behind * (K + K_behind[n]) * (g + g_behind[n]) +
                       both * node->K.spans[n] * node->g.spans[n];
            K_behind[n] = K, g_behind[n] = g;
        }
    }
    UNROLLED for (int n = 0; n < SPANS; n++) out->flow.spans[n] = sums[n];
    UNROLLED for (int n = 0; n < FOURS; n++) {
        out->by_transport.fours[n] = by_transport.fours[n];
        if (residual) out->by_mass.fours[n] = by_mass.fours[n];
    }
    UNROLLED for (int n = 0; n < REST; n++)
        out->by_transport.rest[n] = by_transport.rest[n], out->by_mass.rest[n] = by_mass.rest[n];
}

/* Turn a row's sums into its result. This is separate from `sum_fan`, so that the processor can
 * overlap the long chains of operations of several rows. */
static inline __attribute__((always_inline)) void
finish(const row_sums *sums, int residual, real to_mass, double *restrict result) {
    real net[Q] = {0};
    add_net_flows(sums->flow.part, net);
    UNROLLED for (int n = 0; n < FOURS; n++) {
        four sum = sums->by_transport.fours[n] -
                   (four){net[4 * n], net[4 * n + 1], net[4 * n + 2], net[4 * n + 3]};
        if (residual) sum = to_mass * sums->by_mass.fours[n] - sum;
        UNROLLED for (int k = 0; k < 4; k++) result[4 * n + k] = sum[k];
    }
    UNROLLED for (int n = 0; n < REST; n++) {
        const real sum = sums->by_transport.rest[n] - net[4 * FOURS + n];
        result[4 * FOURS + n] = residual ? to_mass * sums->by_mass.rest[n] - sum : sum;
    }
}

static inline void copy_states(real *restrict slot, const double *restrict values) {
    PREFETCH(values, 8 * Q, 1024);
    UNROLLED for (int s = 0; s < Q; s++) slot[s] = values[s];
}

static inline __attribute__((always_inline)) void
product(const Matrix *matrix, const double *x, const double *x_overlap, int residual, real to_mass,
        const double *old, const double *old_overlap, double *restrict out) {
    const Matrix m = *matrix;
    row_sums sums[BATCH];
    for (int first = 0, ready = 0; first < m.nodes; first += BATCH) {
        const int stop = first + BATCH < m.nodes ? first + BATCH : m.nodes;
        for (; ready < m.reach[stop - 1]; ready++) {
            const int row = m.row_of[ready];
            cached_node *node = m.window + (ready & m.window_mask);
            const double *rho = node_values(x, x_overlap, row);
            PREFETCH(m.couplings + ready, sizeof(pairs), 1024);
            UNROLLED for (int n = 0; n < SPANS; n++) node->K.spans[n] = m.couplings[ready].spans[n];
            UNROLLED for (int n = 0; n < VECTORS; n++) node->g.part[n] = contrasts(rho, n);
            copy_states(node->x, rho);
            if (residual) copy_states(node->old, node_values(old, old_overlap, row));
        }
        for (int i = first; i < stop; i++) {
            if (m.row_of[i] < 0) continue;
            if (m.value_starts[i] == m.starts[i]) {
                PREFETCH(m.transport + (size_t)m.starts[i] * Q, USUAL_LENGTH * Q * sizeof(real), 2048);
                PREFETCH(m.weights + 2 * (size_t)m.starts[i], USUAL_LENGTH * 2 * sizeof(real), 1024);
            }
            PREFETCH(m.columns + m.starts[i], 1, 512);
            const int length = m.starts[i + 1] - m.starts[i];
            if (Q <= 8 && length == USUAL_LENGTH) sum_fan(&m, i, USUAL_LENGTH, residual, sums + i - first);
            else sum_fan(&m, i, length, residual, sums + i - first);
        }
        for (int i = first; i < stop; i++) {
            if (m.row_of[i] < 0) continue;
            double *result = out + (size_t)m.row_of[i] * Q;
            PREFETCH(result, 8 * Q, 1024);
            finish(sums + i - first, residual, to_mass, result);
        }
    }
}

/* Write the owned rows of A x. */
void multiply(const Matrix *matrix, const double *x, const double *x_overlap, double *out) {
    product(matrix, x, x_overlap, 0, 0, NULL, NULL, out);
}

/* Write the owned rows of M old - A x. */
void residual(const Matrix *matrix, double dt, const double *x, const double *x_overlap,
              const double *old, const double *old_overlap, double *out) {
    /* The factor 5 / dt turns the weights dt area / 60 into the mass matrix's area / 12. */
    product(matrix, x, x_overlap, 1, 5 / dt, old, old_overlap, out);
}
