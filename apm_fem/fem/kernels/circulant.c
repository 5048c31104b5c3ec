/* Solves with matrices that repeat from tile to tile of a torus, and so act on each Fourier wave
 * as a dense block. A tile has NODES nodes. A spectrum holds cosine and sine sums along each of
 * the two periods, with the axes [cosine or sine][wave][cosine or sine][wave][node]. */

typedef struct { states re, im; } complex_states;

typedef struct {
    int first_waves, second_waves, offsets;
    const int *images;              /* the rows of each node of a tile and of its mirror images */
    const real *mirroring;          /* 1 if wave (-k, l) is (k, l), -1 if it is its conjugate, else 0 */
    const real *phases;             /* cosine and sine, for each block and offset between tiles */
    const states *mass, *transport; /* a block for each offset */
    /* Both hold complex_states: the result of `factorise`, and scratch. */
    states *blocks, *system;
} Tiles;

static inline complex_states times(complex_states a, complex_states b) {
    return (complex_states){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* Compute -(M + shift T)^-1 T for each wave. The Hermitian part of M + shift T is positive
 * definite, so no pivoting is needed. */
void factorise(const Tiles *tiles, double shift) {
    const Tiles t = *tiles;
    complex_states(*left)[NODES] = (void *)t.system;
    for (size_t wave = 0; wave < 2 * (size_t)t.first_waves * t.second_waves; wave++) {
        if (wave % 2 && t.mirroring[wave / 2]) continue;
        complex_states(*right)[NODES] = (void *)((complex_states *)t.blocks + wave * NODES * NODES);
        for (int k = 0; k < NODES * NODES; k++) {
            complex_states mass = {{0}}, transport = {{0}};
            for (int d = 0; d < t.offsets; d++) {
                const real *phase = t.phases + 2 * (wave * t.offsets + d);
                const states m = t.mass[d * NODES * NODES + k], a = t.transport[d * NODES * NODES + k];
                mass.re += phase[0] * m, mass.im += phase[1] * m;
                transport.re += phase[0] * a, transport.im += phase[1] * a;
            }
            left[k / NODES][k % NODES] =
                (complex_states){mass.re + shift * transport.re, mass.im + shift * transport.im};
            right[k / NODES][k % NODES] = (complex_states){-transport.re, -transport.im};
        }
        for (int i = 0; i < NODES; i++) {
            const complex_states pivot = left[i][i];
            const states size = pivot.re * pivot.re + pivot.im * pivot.im;
            const complex_states inverse = {pivot.re / size, -pivot.im / size};
            for (int j = 0; j < NODES; j++)
                left[i][j] = times(inverse, left[i][j]), right[i][j] = times(inverse, right[i][j]);
            for (int row = 0; row < NODES; row++) {
                if (row == i) continue;
                const complex_states multiple = left[row][i];
                for (int j = i + 1; j < NODES; j++) {
                    const complex_states part = times(multiple, left[i][j]);
                    left[row][j].re -= part.re, left[row][j].im -= part.im;
                }
                for (int j = 0; j < NODES; j++) {
                    const complex_states part = times(multiple, right[i][j]);
                    right[row][j].re -= part.re, right[row][j].im -= part.im;
                }
            }
        }
    }
}

static inline complex_states row_product(const complex_states *row, const complex_states *x) {
    states rr = {0}, ii = {0}, ri = {0}, ir = {0};
    PREFETCH(row, NODES * sizeof(complex_states), 2048);
    UNROLLED for (int j = 0; j < NODES; j++) {
        rr += row[j].re * x[j].re, ii += row[j].im * x[j].im;
        ri += row[j].re * x[j].im, ir += row[j].im * x[j].re;
    }
    return (complex_states){rr - ii, ri + ir};
}

/* Return the offset of a spectrum's n-th quarter: cos cos, cos sin, sin cos or sin sin. */
static inline size_t quarter(const Tiles *t, int n) {
    return (n / 2 * 2 * (size_t)t->first_waves + n % 2) * t->second_waves * NODES;
}

/* Multiply a spectrum by the blocks, in place. Four real sums make up the waves (k, l) and (-k,
 * l), whose blocks follow each other. */
void multiply(const Tiles *tiles, states *spectrum) {
    const Tiles t = *tiles;
    const complex_states *block = (const complex_states *)t.blocks;
    for (int k = 0; k < t.first_waves; k++)
        for (int l = 0; l < t.second_waves; l++, block += 2 * NODES * NODES) {
            states *cc = spectrum + (2 * (size_t)k * t.second_waves + l) * NODES;
            states *cs = cc + quarter(&t, 1), *sc = cc + quarter(&t, 2), *ss = cc + quarter(&t, 3);
            const real sign = t.mirroring[k * t.second_waves + l];
            complex_states forward[NODES], mirrored[NODES], first[NODES];
            for (int j = 0; j < NODES; j++) {
                forward[j] = (complex_states){cc[j] - ss[j], -cs[j] - sc[j]};
                mirrored[j] = (complex_states){cc[j] + ss[j], sc[j] - cs[j]};
            }
            for (int i = 0; i < NODES; i++) first[i] = row_product(block + i * NODES, forward);
            for (int i = 0; i < NODES; i++) {
                const complex_states a = first[i];
                const complex_states b = sign ? (complex_states){a.re, sign * a.im}
                                      : row_product(block + (NODES + i) * NODES, mirrored);
                cc[i] = a.re + b.re, ss[i] = b.re - a.re, sc[i] = b.im - a.im, cs[i] = -a.im - b.im;
            }
        }
}

static inline states row_of(const double *values, size_t row) {
    states result = {0};
    __builtin_memcpy(&result, values + row * Q, Q * sizeof(double));
    return result;
}

/* Replace the values of a tile and its mirror images by their signed sums, in the order of a
 * spectrum's quarters. */
static inline void mirror_sums(states x[4]) {
    const states even = x[0] + x[1], odd = x[0] - x[1], far_even = x[2] + x[3], far_odd = x[2] - x[3];
    x[0] = even + far_even, x[1] = odd + far_odd, x[2] = even - far_even, x[3] = odd - far_odd;
}

/* Split the values into their even and odd parts under the mirrors: cosine sums need only the
 * even part, and sine sums the odd one. A constant is subtracted first. T annihilates it, but
 * its rounding errors would act as a source. */
void fold(const Tiles *tiles, const double *values, states *folded) {
    const Tiles t = *tiles;
    const states constant = row_of(values, 0);
    const size_t line = (size_t)t.second_waves * NODES;
    const int *images = t.images;
    for (size_t k = 0; k < (size_t)t.first_waves; k++)
        for (size_t at = 2 * k * line; at < (2 * k + 1) * line; at++, images += 4) {
            states x[4];
            UNROLLED for (int n = 0; n < 4; n++) x[n] = row_of(values, images[n]) - constant;
            mirror_sums(x);
            UNROLLED for (int n = 0; n < 4; n++) folded[at + quarter(&t, n)] = x[n];
        }
}

void unfold(const Tiles *tiles, const states *folded, double *values) {
    const Tiles t = *tiles;
    const size_t line = (size_t)t.second_waves * NODES;
    const int *images = t.images;
    for (size_t k = 0; k < (size_t)t.first_waves; k++)
        for (size_t at = 2 * k * line; at < (2 * k + 1) * line; at++, images += 4) {
            states x[4];
            UNROLLED for (int n = 0; n < 4; n++) x[n] = folded[at + quarter(&t, n)];
            mirror_sums(x);
            UNROLLED for (int n = 0; n < 4; n++)
                __builtin_memcpy(values + (size_t)images[n] * Q, x + n, Q * sizeof(double));
        }
}
