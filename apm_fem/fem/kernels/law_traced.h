/* Evaluates a law given as a FORMULA, which is the flow if GIVES_FLOW and otherwise the
 * coupling. model/flips.py does the same in NumPy. */

INLINE vector formula(vector own, vector other, real total, vector bias,
                      const real *restrict constants) {
    return constants[GAMMA] * FORMULA;
}

/* Return (flow - source) / (own - other), after moving apart densities that are too close. */
INLINE vector secant(vector own, vector other, real total, vector bias, vector source,
                     const real *restrict constants) {
    const real gap = IS_DOUBLE ? 2e-6 : 1e-3;
    const vector contrast = own - other, least = SPREAD(gap * total + (real)1e-18);
    const mask close = vector_abs(contrast) < vector_abs(least);
    const vector apart = choose(close, choose(bias < 0, -least, least), contrast);
    const vector shift = (real)0.5 * (apart - contrast);
    return (formula(own + shift, other - shift, total, bias, constants) - source) / apart;
}

INLINE void evaluate_flows(const double *rho, const double *field, const real *restrict constants,
                           const Table *table, vector *flows) {
    const real total = total_of(rho);
    const int biased = is_biased(field, constants);
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        const vector own = pick(rho, FIRST + WIDTH * n), other = pick(rho, SECOND + WIDTH * n);
        const vector bias = biased ? biases(field, constants, n) : ZERO;
        flows[n] = formula(own, other, total, bias, constants);
        if (!GIVES_FLOW) flows[n] *= own - other;
    }
}

INLINE void evaluate_lagged(const double *rho, const double *field, const real *restrict constants,
                            const Table *table, vector *couplings, vector *sources) {
    const real total = total_of(rho);
    if (is_biased(field, constants)) {
        UNROLLED for (int n = 0; n < VECTORS; n++) {
            const vector own = pick(rho, FIRST + WIDTH * n), other = pick(rho, SECOND + WIDTH * n);
            const vector bias = biases(field, constants, n), mean = (real)0.5 * (own + other);
            const vector source = formula(mean, mean, total, bias, constants);
            couplings[n] = secant(own, other, total, bias, source, constants);
            sources[n] = source;
        }
        return;
    }
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        const vector own = pick(rho, FIRST + WIDTH * n), other = pick(rho, SECOND + WIDTH * n);
        couplings[n] = GIVES_FLOW ? secant(own, other, total, ZERO, ZERO, constants)
                                  : formula(own, other, total, ZERO, constants);
        sources[n] = ZERO;
    }
}
