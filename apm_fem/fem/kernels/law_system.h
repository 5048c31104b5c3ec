/* Evaluates the flips of a general system, as a `Closure` of model/system_model.py does.
 *
 * Flip f goes from SOURCE[f] to TARGET[f]. Its value is one particle's rate if PER_PARTICLE, and
 * otherwise the whole flow. FORMULAS sets the values that are given as formulas. */

static const int SOURCE[FLIPS + 1] = {SOURCES}, TARGET[FLIPS + 1] = {TARGETS};
typedef double doubles __attribute__((vector_size(32), aligned(8), may_alias));

struct Table {
    void (*make)(long); /* puts the cell with this key into its slot */
    const long *keys;
    const double *const *cells; /* Each holds MAX_GROUPS orders, and then its coefficients. */
    /* Each row has a flip, its number of groups, and the group of each state or -1. */
    const int (*tabulated)[2 + Q];
    const doubles (*weights)[SERIES_VECTORS], (*bases)[Q][SERIES_VECTORS];
    const int (*terms)[2 + DEGREE];
    const double *coefficients;
};

INLINE doubles whole_power(doubles base, int exponent) {
    doubles power = base;
    for (int bit = 30 - __builtin_clz(exponent); bit >= 0; bit--) {
        power *= power;
        if (exponent >> bit & 1) power *= base;
    }
    return power;
}

/* Sum four of the series of model/poisson_series.py. The result is NaN if they do not converge. */
INLINE doubles sum_series(const double *rho, double total, const Table *table, int n) {
    if (!(total <= GREATEST_DENSITY)) return (doubles){0} + __builtin_nan("");
    const double deviation = __builtin_sqrt(total > 0 ? total : 0), empty = __builtin_exp(-total);
    /* At high density the powers would overflow, so each takes its own factor exp(-total). */
    const int is_dense = total > 100, likely = total + 7.5 * deviation + 11;
    doubles sum = table->weights[0][n] * (is_dense ? empty : 1), plain = {0}, size = {0};
    for (int m = is_dense ? total - 9 * deviation : 1; m < LENGTH; m++) {
        doubles base = {0};
        UNROLLED for (int s = 0; s < Q; s++) base += rho[s] * table->bases[m][s][n];
        if (is_dense) base *= __builtin_exp(-total / m);
        const doubles power = whole_power(base, m);
        const doubles term = table->weights[m][n] * power;
        sum += term, plain += power, size += term * term;
        if (m < likely) continue;
        const double small = NEGLIGIBLE * NEGLIGIBLE;
        const __auto_type matters = (term * term > small * size) | (power * power > small * plain * plain);
        if (!(matters[0] | matters[1] | matters[2] | matters[3])) return sum * (is_dense ? 1 : empty);
    }
    return sum * __builtin_nan("");
}

INLINE void add_series(const double *rho, const Table *table, double *values) {
    const double total = total_of(rho);
    doubles sums[SERIES_VECTORS];
    double factors[Q + 1];
    for (int n = 0; n < SERIES_VECTORS; n++) sums[n] = sum_series(rho, total, table, n);
    for (int s = 0; s <= Q; s++) factors[s] = s < Q ? rho[s] : 1;
    for (int row = 0; row < TERMS; row++) {
        const int *term = table->terms[row];
        double product = table->coefficients[row] * ((const double *)sums)[term[1]];
        for (int k = 0; k < DEGREE; k++) product *= factors[term[2 + k]];
        values[term[0]] += product;
    }
}

INLINE double edge_of(int cell) { return (1 + CELL_WIDTH * cell) * (1 + CELL_WIDTH * cell) - 1; }

/* Return a mean rate from the cells of model/poisson_cells.py, or NaN if its cell cannot be made. */
static double look_up(const double *rho, const Table *table, int row) {
    const int groups = table->tabulated[row][1], *group_of = table->tabulated[row] + 2;
    double places[MAX_GROUPS] = {0};
    for (int s = 0; s < Q; s++)
        if (group_of[s] >= 0) places[group_of[s]] += rho[s];
    long key = row;
    for (int g = 0; g < MAX_GROUPS; g++) {
        const double density = places[g] < LEAST_DENSITY ? LEAST_DENSITY : places[g];
        if (!(density < __builtin_inf())) return density * 0;
        const double position = (__builtin_sqrt(1 + density) - 1) / CELL_WIDTH;
        const int cell = position < 0 ? 0 : position < CELLS ? (int)position : CELLS;
        places[g] = 2 * (density - edge_of(cell)) / (edge_of(cell + 1) - edge_of(cell)) - 1;
        key = key * (CELLS + 1) + cell;
    }
    if (table->keys[key % SLOTS] != key) table->make(key);
    if (table->keys[key % SLOTS] != key) return __builtin_nan("");

    const double *orders = table->cells[key % SLOTS], *series = orders + MAX_GROUPS;
    double partial[2][MAX_ORDER * MAX_ORDER * MAX_ORDER];
    int length = orders[0] * orders[1] * orders[2] * orders[3];
    for (int g = 0; g < groups; g++) { /* Sum over the leading axis, until one number is left. */
        double *restrict sum = partial[g % 2], chebyshev = places[g], last = 1;
        length /= (int)orders[g];
        for (int i = 0; i < length; i++) sum[i] = series[i];
        for (int k = 1; k < orders[g]; k++) {
            for (int i = 0; i < length; i++) sum[i] += chebyshev * series[k * length + i];
            const double next = 2 * places[g] * chebyshev - last;
            last = chebyshev, chebyshev = next;
        }
        series = sum;
    }
    return series[0];
}

/* Write the values of the flips into and out of the FIRST state of each pair, gamma included. */
static void gains_and_losses(const double *rho, const real *restrict constants, const Table *table,
                             vector *gains, vector *losses) {
    double values[FLIPS + 1] = {0};
    FORMULAS
    if (TERMS) add_series(rho, table, values);
    for (int row = 0; row < TABULATED; row++) values[table->tabulated[row][0]] = look_up(rho, table, row);
    for (int n = 0; n < VECTORS; n++) gains[n] = losses[n] = ZERO;
    UNROLLED for (int f = 0; f < FLIPS; f++) {
        const int s = SOURCE[f], t = TARGET[f], first = s < t ? s : t;
        const int pair = first * (2 * Q - first - 3) / 2 + s + t - first - 1;
        (s < t ? losses : gains)[pair / WIDTH][pair % WIDTH] = constants[GAMMA] * values[f];
    }
}

INLINE void evaluate_flows(const double *rho, const double *field, const real *restrict constants,
                           const Table *table, vector *flows) {
    vector gains[VECTORS], losses[VECTORS];
    gains_and_losses(rho, constants, table, gains, losses);
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        const vector own = pick(rho, FIRST + WIDTH * n), other = pick(rho, SECOND + WIDTH * n);
        if (PER_PARTICLE) gains[n] *= other, losses[n] *= own;
        flows[n] = gains[n] - losses[n];
    }
}

INLINE void evaluate_lagged(const double *rho, const double *field, const real *restrict constants,
                            const Table *table, vector *couplings, vector *sources) {
    vector gains[VECTORS], losses[VECTORS];
    gains_and_losses(rho, constants, table, gains, losses);
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        const vector sum = pick(rho, FIRST + WIDTH * n) + pick(rho, SECOND + WIDTH * n);
        couplings[n] = ZERO, sources[n] = gains[n] - losses[n];
        if (PER_PARTICLE) couplings[n] -= (real)0.5 * (gains[n] + losses[n]), sources[n] *= (real)0.5 * sum;
    }
}
