/* Applies the mass matrix M and the transport T of all states at once, on elements of any
 * degree. */

typedef struct {
    int nodes;
    const int *row_of;           /* each node's row, as node_values takes it */
    const int *starts, *columns; /* the pattern of mass and transport */
    int *value_starts;                  /* where each row's values start: see `deduplicate_rows` */
    const real *mass;
    const states *transport;
    const states *row_sums; /* The rows of T sum to 0, except at walls. */
    states *first, *second; /* the arguments, in the order of the subdomain */
} Operator;

void deduplicate_rows(const Operator *o) {
    find_equal_rows(o->nodes, o->starts, (const real *)o->transport, PADDED_Q, o->mass, 1, o->value_starts);
}

/* Write the owned rows of a M x + b T y. T is applied to differences of y, which keeps the
 * rounding of its entries from acting as a source. */
static inline __attribute__((always_inline)) void
combine(const Operator *operator, real a, const states *x, real b, const states *y, double *out) {
    const Operator o = *operator;
    for (int i = 0; i < o.nodes; i++) {
        if (o.row_of[i] < 0) continue;
        /* Each product uses two sums, to hide the latency of the additions. */
        const states own = y[i];
        states by_mass[2] = {{0}}, by_transport[2] = {o.row_sums[i] * own};
        const int *columns = o.columns + o.starts[i] - o.value_starts[i];
        const int end = o.value_starts[i] + o.starts[i + 1] - o.starts[i];
        int e = o.value_starts[i];
        PREFETCH(columns + e, 128, 1024);
        PREFETCH(o.mass + e, 24 * sizeof(real), 1024);
        for (; e + 1 < end; e += 2) {
            PREFETCH(o.transport + e, 2 * sizeof(states), 2048);
            UNROLLED for (int n = 0; n < 2; n++) {
                const int column = columns[e + n];
                by_mass[n] += o.mass[e + n] * x[column];
                by_transport[n] += o.transport[e + n] * (y[column] - own);
            }
        }
        if (e < end) {
            by_mass[0] += o.mass[e] * x[columns[e]];
            by_transport[0] += o.transport[e] * (y[columns[e]] - own);
        }
        const states sum = a * (by_mass[0] + by_mass[1]) + b * (by_transport[0] + by_transport[1]);
        UNROLLED for (int s = 0; s < Q; s++) out[(size_t)o.row_of[i] * Q + s] = sum[s];
    }
}

/* Write the owned rows of (M + shift T) x. */
void multiply(const Operator *o, double shift, const double *x, const double *x_overlap,
              double *out) {
    to_patch_order(o->nodes, o->row_of, x, x_overlap, o->first);
    combine(o, 1, o->first, shift, o->first, out);
}

/* Write the owned rows of -M slope - T (base + shift slope). */
void residual(const Operator *o, double shift, const double *slope, const double *slope_overlap,
              const double *base, const double *base_overlap, double *out) {
    to_patch_order(o->nodes, o->row_of, slope, slope_overlap, o->first);
    to_patch_order(o->nodes, o->row_of, base, base_overlap, o->second);
    for (int i = 0; i < o->nodes; i++) o->second[i] += (real)shift * o->first[i];
    combine(o, -1, o->first, -1, o->second, out);
}
