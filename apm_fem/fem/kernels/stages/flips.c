/* The flip term at the nodes. `field` has a row for each node, or is NULL. */

typedef struct {
    const real *constants;  /* of the law */
    const real *directions; /* DIRECTIONS rows of Q values, with the sum 0 */
} Flips;

static inline __attribute__((always_inline)) void
net_flows(const real *constants, const double *rho, const double *field, double *out) {
    vector flows[VECTORS];
    evaluate_flows(rho, field, constants, flows);
    real sum[Q] = {0};
    add_net_flows(flows, sum);
    UNROLLED for (int s = 0; s < Q; s++) out[s] = sum[s];
}

void flip_term(const Flips *flips, int count, const double *restrict densities,
               const double *restrict field, double *restrict out) {
    for (size_t at = 0; at < (size_t)count * Q; at += Q)
        net_flows(flips->constants, densities + at, field ? field + at : NULL, out + at);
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
            net_flows(flips->constants, moved, field ? field + i * Q : NULL, terms[d]);
        }
        for (int d = 1; d <= DIRECTIONS; d++)
            for (int s = 0; s < Q; s++) sum += (terms[d][s] - terms[0][s]) * (terms[d][s] - terms[0][s]);
        out[i] = sum / (step * step);
    }
}
