/* Evaluates the flip term at the nodes. The external `field` has a row for each node, or is
 * NULL. */

typedef struct {
    const real *constants; /* the flip law's constants and table: see law.h */
    const Table *table;
    const real *directions; /* DIRECTIONS rows of Q values, with the sum 0 */
} Flips;

static inline __attribute__((always_inline)) void net_of(const vector *flows, double *out) {
    real sum[Q] = {0};
    add_net_flows(flows, sum);
    UNROLLED for (int s = 0; s < Q; s++) out[s] = sum[s];
}

/* Write the flip term at the densities base + a first + b second. */
void flip_term(const Flips *flips, int count, const double *base, double a, const double *first,
               double b, const double *second, const double *restrict field, double *restrict out) {
    enum { NODES = Q > 8 ? 1 : 32, CHUNK = NODES * Q };
    for (size_t start = 0, size = (size_t)count * Q; start < size; start += CHUNK) {
        const size_t length = size - start < CHUNK ? size - start : CHUNK;
        double rho[CHUNK];
        for (size_t k = 0; k < length; k++)
            rho[k] = base[start + k] + a * first[start + k] + b * second[start + k];
        /* Two loops give short chains of operations, which the processor can overlap. */
        vector flows[NODES][VECTORS];
        for (size_t k = 0, at = start; k < length; k += Q, at += Q) {
            PREFETCH(base + at, 8 * Q, 8 * CHUNK);
            PREFETCH(first + at, 8 * Q, 8 * CHUNK);
            PREFETCH(second + at, 8 * Q, 8 * CHUNK);
            evaluate_flows(rho + k, field ? field + at : NULL, flips->constants, flips->table,
                           flows[k / Q]);
        }
        for (size_t k = 0; k < length; k += Q) net_of(flows[k / Q], out + start + k);
    }
}

/* Write the change of the flip term at one node when its densities move by `step` along each of
 * `count` directions. With NULL for `directions`, they move along the Q unit vectors. */
INLINE void forward_differences(const Flips *flips, const double *rho, const double *field,
                                const real *directions, int count, double step, double out[][Q]) {
    double moved[Q], terms[Q + 1][Q];
    for (int d = 0; d <= count; d++) {
        for (int s = 0; s < Q; s++)
            moved[s] = rho[s] + (d ? step * (directions ? directions[(d - 1) * Q + s] : s == d - 1) : 0);
        vector flows[VECTORS];
        evaluate_flows(moved, field, flips->constants, flips->table, flows);
        net_of(flows, terms[d]);
    }
    for (int d = 0; d < count; d++)
        for (int s = 0; s < Q; s++) out[d][s] = terms[d + 1][s] - terms[0][s];
}

/* Write, for each node, the squared norm of the flip term's derivatives along the directions.
 * This is a cheap way to rank the nodes by the size of their Jacobians. */
void squared_rates(const Flips *flips, int count, const double *restrict densities,
                   const double *restrict field, double *restrict out) {
    for (size_t i = 0; i < (size_t)count; i++) {
        const double *rho = densities + i * Q, step = 1e-6 * total_of(rho);
        double changes[DIRECTIONS][Q], sum = 0;
        forward_differences(flips, rho, field ? field + i * Q : NULL, flips->directions, DIRECTIONS,
                            step, changes);
        for (int d = 0; d < DIRECTIONS; d++)
            for (int s = 0; s < Q; s++) sum += changes[d][s] * changes[d][s];
        out[i] = sum / (step * step);
    }
}

/* Write the transposed Jacobian of the flip term at each node. */
void jacobians(const Flips *flips, int count, const double *densities, const double *field,
               double out[][Q][Q]) {
    for (size_t i = 0; i < (size_t)count; i++) {
        const double *rho = densities + i * Q, step = 1e-8 * total_of(rho);
        forward_differences(flips, rho, field ? field + i * Q : NULL, NULL, Q, step, out[i]);
        for (int d = 0; d < Q; d++)
            for (int s = 0; s < Q; s++) out[i][d][s] /= step;
    }
}
