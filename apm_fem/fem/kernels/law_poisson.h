/* Evaluates the poisson law from the pieces of model/poisson_table.py, always in double
 * precision. */

typedef double doubles __attribute__((vector_size(32), aligned(8), may_alias));
#define QUADS ((PAIRS + 3) / 4)

/* `data` holds the coefficients [function][order][term], then the length of each row of terms,
 * and then each term's slope and offset in the recurrence. `terms` is a multiple of PADDING. */
typedef struct { double margin, orders, rows, terms, data[]; } Piece;
struct Table { void (*make)(long); const Piece *const *pieces; };

enum { ALIGNMENT = OF_THE_LAW }; /* an index in `constants` */

INLINE const Piece *piece_at(const Table *table, int index) {
    if (!table->pieces[index]) table->make(index);
    return table->pieces[index];
}

INLINE doubles at_most(doubles x, doubles bound) {
    const __typeof__(x > bound) beyond = x > bound, bits = (__typeof__(beyond))x;
    return (doubles)((beyond & (__typeof__(beyond))bound) | (~beyond & bits));
}

/* Sum one function's Chebyshev series at a `place` in the piece, from -1 to 1. */
INLINE void interpolate(const double *series, int orders, int terms, double place, double *out) {
    for (int term = 0; term < terms; term += PADDING) {
        doubles sums[PADDING / 4] = {{0}};
        double chebyshev = 1, last = place;
        for (int k = 0; k < orders; k++) {
            const doubles *some = (const doubles *)(series + k * terms + term);
            UNROLLED for (int n = 0; n < PADDING / 4; n++) sums[n] += chebyshev * some[n];
            const double next = 2 * place * chebyshev - last;
            last = chebyshev, chebyshev = next;
        }
        UNROLLED for (int n = 0; n < PADDING / 4; n++) ((doubles *)(out + term))[n] = sums[n];
    }
}

/* Evaluate the first `count` of the table's two functions, for all pairs. */
INLINE void look_up(const double *rho, const Table *table, int count, vector out[][VECTORS]) {
    const double sum = total_of(rho), total = sum <= VACUUM ? VACUUM : sum, inverse = 1 / total;
    const double position = PIECES / __builtin_sqrt(1 + total);
    const int index = position < PIECES ? (int)position : PIECES - 1;
    const Piece *piece = total < __builtin_inf() ? piece_at(table, index) : NULL;
    for (int f = 0; f < count; f++)
        for (int n = 0; n < VECTORS; n++) out[f][n] = SPREAD((real)(piece ? 0 : __builtin_nan("")));
    if (!piece) return;

    const int orders = piece->orders, rows = piece->rows, terms = piece->terms;
    double coefficients[count][terms];
    UNROLLED for (int f = 0; f < count; f++)
        interpolate(piece->data + f * orders * terms, orders, terms, 2 * (position - index) - 1,
                    coefficients[f]);

    /* Two vectors of pairs at a time fill the registers. */
    enum { AT_ONCE = QUADS > 1 ? 2 : 1 };
    const doubles zero = {0}, margin = piece->margin - zero;
    for (int first = 0; first < PAIRS; first += 4 * AT_ONCE) {
        doubles fraction[AT_ONCE], factor[AT_ONCE], row[AT_ONCE], next_row[AT_ONCE], sums[2][AT_ONCE];
        UNROLLED for (int n = 0; n < AT_ONCE; n++) {
            doubles own, other;
            UNROLLED for (int k = 0; k < 4; k++) {
                const int pair = first + 4 * n + k < PAIRS ? first + 4 * n + k : 0;
                own[k] = rho[FIRST[pair]], other[k] = rho[SECOND[pair]];
            }
            fraction[n] = -at_most(-at_most((own + other) * inverse, 1 + margin), margin);
            if (Q == 2) fraction[n] = 1 - zero;
            const doubles contrast = (own - other) * inverse, widest = fraction[n] + 2 * margin;
            factor[n] = 2 * at_most(contrast * contrast, widest * widest) - fraction[n] * fraction[n];
            row[n] = 1 - zero, next_row[n] = factor[n], sums[0][n] = sums[1][n] = zero;
        }
        const double *lengths = piece->data + 2 * orders * terms, *steps = lengths + rows;
        for (ptrdiff_t m = 0, term = 0; m < rows; m++) {
            doubles phi[AT_ONCE], last[AT_ONCE];
            UNROLLED for (int n = 0; n < AT_ONCE; n++) {
                const doubles square = fraction[n] * fraction[n];
                phi[n] = row[n], last[n] = zero, row[n] = next_row[n];
                next_row[n] = 2 * factor[n] * row[n] - square * square * phi[n];
            }
            /* `phi` and `last` swap their roles from one term to the next, so nothing is copied. */
#define ADD_TERM(current, following)                                                               \
    UNROLLED for (int n = 0; n < AT_ONCE; n++) {                                                   \
        UNROLLED for (int f = 0; f < count; f++) sums[f][n] += coefficients[f][term] * current[n]; \
        following[n] = (steps[2 * term] * fraction[n] + steps[2 * term + 1]) * current[n] - following[n]; \
    }
            for (const ptrdiff_t end = term + (ptrdiff_t)lengths[m]; term < end; term++) {
                ADD_TERM(phi, last)
                if (++term == end) break;
                ADD_TERM(last, phi)
            }
        }
        UNROLLED for (int f = 0; f < count; f++)
            UNROLLED for (int k = 0; k < 4 * AT_ONCE; k++)
                if (first + k < PADDED_PAIRS) ((real *)out[f])[first + k] = sums[f][k / 4][k % 4];
    }
}

INLINE void evaluate_lagged(const double *rho, const double *field, const real *restrict constants,
                            const Table *table, vector *couplings, vector *sources) {
    vector values[2][VECTORS];
    if (!is_biased(field, constants)) {
        look_up(rho, table, 1, values);
        UNROLLED for (int n = 0; n < VECTORS; n++)
            couplings[n] = constants[GAMMA] * values[0][n], sources[n] = ZERO;
        return;
    }
    look_up(rho, table, 2, values);
    const real total = total_of(rho);
    UNROLLED for (int n = 0; n < VECTORS; n++) {
        const vector u = constants[ALIGNMENT] * biases(field, constants, n);
        couplings[n] = constants[GAMMA] * vector_cosh(u) * values[0][n];
        sources[n] = constants[GAMMA] * total * vector_sinh(u) * values[1][n];
    }
}

INLINE void evaluate_flows(const double *rho, const double *field, const real *restrict constants,
                           const Table *table, vector *flows) {
    vector sources[VECTORS];
    evaluate_lagged(rho, field, constants, table, flows, sources);
    UNROLLED for (int n = 0; n < VECTORS; n++) flows[n] = flows[n] * contrasts(rho, n) + sources[n];
}
