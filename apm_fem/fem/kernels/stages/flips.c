/* The flip term at the nodes. `field` has a row for each node, or is NULL. */

typedef struct {
    const real *constants;  /* of the law */
    const real *directions; /* DIRECTIONS rows of Q values, with the sum 0 */
} Flips;

static inline __attribute__((always_inline)) void net_of(const vector *flows, double *out) {
    real sum[Q] = {0};
    add_net_flows(flows, sum);
    UNROLLED for (int s = 0; s < Q; s++) out[s] = sum[s];
}

/* At the densities base + a first + b second. */
void flip_term(const Flips *flips, int count, const double *base, double a, const double *first,
               double b, const double *second, const double *restrict field, double *restrict out) {
    enum { NODES = Q > 8 ? 1 : 32, RUN = NODES * Q };
    for (size_t start = 0, size = (size_t)count * Q; start < size; start += RUN) {
        const size_t length = size - start < RUN ? size - start : RUN;
        double rho[RUN];
        for (size_t k = 0; k < length; k++)
            rho[k] = base[start + k] + a * first[start + k] + b * second[start + k];
        /* In two loops, whose short chains of operations the processor can overlap. */
        vector flows[NODES][VECTORS];
        for (size_t k = 0, at = start; k < length; k += Q, at += Q) {
            PREFETCH(base + at, 8 * Q, 8 * RUN);
            PREFETCH(first + at, 8 * Q, 8 * RUN);
            PREFETCH(second + at, 8 * Q, 8 * RUN);
            evaluate_flows(rho + k, field ? field + at : NULL, flips->constants, flows[k / Q]);
        }
        for (size_t k = 0; k < length; k += Q) net_of(flows[k / Q], out + start + k);
    }
}

/* For each node, the squared norm of the flip term's derivatives along the directions. */
void squared_rates(const Flips *flips, int count, const double *restrict densities,
                   const double *restrict field, double *restrict out) {
    for (size_t i = 0; i < (size_t)count; i++) {
        const double *rho = densities + i * Q, step = 1e-6 * total_of(rho);
        double moved[Q], terms[DIRECTIONS + 1][Q], sum = 0;
        for (int d = 0; d <= DIRECTIONS; d++) {
            for (int s = 0; s < Q; s++)
                moved[s] = rho[s] + (d ? step * flips->directions[(d - 1) * Q + s] : 0);
            vector flows[VECTORS];
            evaluate_flows(moved, field ? field + i * Q : NULL, flips->constants, flows);
            net_of(flows, terms[d]);
        }
        for (int d = 1; d <= DIRECTIONS; d++)
            for (int s = 0; s < Q; s++) sum += (terms[d][s] - terms[0][s]) * (terms[d][s] - terms[0][s]);
        out[i] = sum / (step * step);
    }
}
