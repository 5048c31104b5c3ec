/* The flip law's functions, for tests/fem/test_compiled_laws.py. */

typedef struct { const real *constants; const Table *table; } Probe;

/* The flows, K and S of each row of densities. */
void probe(const Probe *p, int count, const double *rho, const double *field, double *out) {
    for (int i = 0; i < count; i++) {
        vector values[3][VECTORS];
        const double *row = field ? field + i * Q : NULL;
        evaluate_flows(rho + i * Q, row, p->constants, p->table, values[0]);
        evaluate_lagged(rho + i * Q, row, p->constants, p->table, values[1], values[2]);
        for (int n = 0; n < 3; n++)
            for (int k = 0; k < PAIRS; k++)
                out[(n * count + i) * PAIRS + k] = values[n][k / WIDTH][k % WIDTH];
    }
}

/* In the order of formula.FUNCTIONS. */
void elementary(int count, const double *x, double *out) {
    for (int i = 0; i < count; i++) {
        const vector v = SPREAD((real)x[i]);
        const vector values[] = {vector_exp(v),  vector_expm1(v), vector_log(v),  vector_log1p(v),
                                 vector_sqrt(v), vector_sinh(v),  vector_cosh(v), vector_tanh(v)};
        for (int n = 0; n < 8; n++) out[n * count + i] = values[n][i % WIDTH];
    }
}
