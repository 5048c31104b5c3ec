/* Mass and transport of all states at once, for elements of any degree. */

typedef real states __attribute__((vector_size(sizeof(real) * LANES), aligned(4), may_alias));

typedef struct {
    int nodes;
    const int *row_of;           /* see node_values */
    const int *starts, *columns; /* the pattern of mass and transport */
    int *alike;                  /* where each row's values start: see `share_rows` */
    const real *mass;
    const states *transport;
    const states *row_sums; /* of transport: 0 but at walls */
    states *first, *second; /* the arguments, in the order of the patch */
} Operator;

void share_rows(const Operator *o) {
    find_alike_rows(o->nodes, o->starts, (const real *)o->transport, LANES, o->mass, 1, o->alike);
}

static void spread(const Operator *o, const double *owned, const double *overlap, states *out) {
    for (int i = 0; i < o->nodes; i++) {
        const double *values = node_values(owned, overlap, o->row_of[i]);
        UNROLLED for (int s = 0; s < Q; s++) out[i][s] = values[s];
    }
}

/* The owned rows of a M x + b T y. T is applied to differences of y,
 * which keeps the rounding of its entries from acting as a source. */
static inline __attribute__((always_inline)) void
combine(const Operator *operator, real a, const states *x, real b, const states *y, double *out) {
    const Operator o = *operator;
    for (int i = 0; i < o.nodes; i++) {
        if (o.row_of[i] < 0) continue;
        /* Two sums of each hide the latency of the other. */
        const states own = y[i];
        states massive[2] = {{0}}, transported[2] = {o.row_sums[i] * own};
        const int *columns = o.columns + o.starts[i] - o.alike[i];
        const int end = o.alike[i] + o.starts[i + 1] - o.starts[i];
        int e = o.alike[i];
        PREFETCH(columns + e, 128, 1024);
        PREFETCH(o.mass + e, 24 * sizeof(real), 1024);
        for (; e + 1 < end; e += 2) {
            PREFETCH(o.transport + e, 2 * sizeof(states), 2048);
            UNROLLED for (int n = 0; n < 2; n++) {
                const int column = columns[e + n];
                massive[n] += o.mass[e + n] * x[column];
                transported[n] += o.transport[e + n] * (y[column] - own);
            }
        }
        if (e < end) {
            massive[0] += o.mass[e] * x[columns[e]];
            transported[0] += o.transport[e] * (y[columns[e]] - own);
        }
        const states sum = a * (massive[0] + massive[1]) + b * (transported[0] + transported[1]);
        UNROLLED for (int s = 0; s < Q; s++) out[(size_t)o.row_of[i] * Q + s] = sum[s];
    }
}

/* (M + shift T) x */
void multiply(const Operator *o, double shift, const double *x, const double *x_overlap,
              double *out) {
    spread(o, x, x_overlap, o->first);
    combine(o, 1, o->first, shift, o->first, out);
}

/* -M slope - T (base + shift slope) */
void residual(const Operator *o, double shift, const double *slope, const double *slope_overlap,
              const double *base, const double *base_overlap, double *out) {
    spread(o, slope, slope_overlap, o->first);
    spread(o, base, base_overlap, o->second);
    for (int i = 0; i < o->nodes; i++) o->second[i] += (real)shift * o->first[i];
    combine(o, -1, o->first, -1, o->second, out);
}
