/* Matrices that repeat from tile to tile of a torus, which act on each wave as a dense block.
 * A tile has NODES nodes. A spectrum holds cosine and sine sums along each of the two periods,
 * with the axes kind of sum, wave, kind of sum, wave, node. */

typedef real states __attribute__((vector_size(sizeof(real) * LANES), aligned(4), may_alias));
typedef struct { states re, im; } number;

typedef struct {
    int first_waves, second_waves, offsets;
    const int *images;              /* the field's rows of each node of a tile and its mirror images */
    const real *mirroring;          /* 1 if wave (-k, l) is (k, l), -1 if it is its conjugate, else 0 */
    const real *phases;             /* cosine and sine, for each block and offset between tiles */
    const states *mass, *transport; /* a block for each offset */
    states *blocks, *system;        /* as `number`: the result of `factorise`, and scratch */
} Tiles;

static inline number times(number a, number b) {
    return (number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* Each block becomes -(M + shift T)^-1 T. The Hermitian part is positive, so no pivots are needed. */
void factorise(const Tiles *tiles, double shift) {
    const Tiles t = *tiles;
    number(*left)[NODES] = (void *)t.system;
    for (size_t wave = 0; wave < 2 * (size_t)t.first_waves * t.second_waves; wave++) {
        if (wave % 2 && t.mirroring[wave / 2]) continue;
        number(*right)[NODES] = (void *)((number *)t.blocks + wave * NODES * NODES);
        for (int k = 0; k < NODES * NODES; k++) {
            number mass = {{0}}, transport = {{0}};
            for (int d = 0; d < t.offsets; d++) {
                const real *phase = t.phases + 2 * (wave * t.offsets + d);
                const states m = t.mass[d * NODES * NODES + k], a = t.transport[d * NODES * NODES + k];
                mass.re += phase[0] * m, mass.im += phase[1] * m;
                transport.re += phase[0] * a, transport.im += phase[1] * a;
            }
            left[k / NODES][k % NODES] = (number){mass.re + shift * transport.re, mass.im + shift * transport.im};
            right[k / NODES][k % NODES] = (number){-transport.re, -transport.im};
        }
        for (int i = 0; i < NODES; i++) {
            const number pivot = left[i][i];
            const states size = pivot.re * pivot.re + pivot.im * pivot.im;
            const number inverse = {pivot.re / size, -pivot.im / size};
            for (int j = 0; j < NODES; j++)
                left[i][j] = times(inverse, left[i][j]), right[i][j] = times(inverse, right[i][j]);
            for (int row = 0; row < NODES; row++) {
                if (row == i) continue;
                const number multiple = left[row][i];
                for (int j = i + 1; j < NODES; j++) {
                    const number part = times(multiple, left[i][j]);
                    left[row][j].re -= part.re, left[row][j].im -= part.im;
                }
                for (int j = 0; j < NODES; j++) {
                    const number part = times(multiple, right[i][j]);
                    right[row][j].re -= part.re, right[row][j].im -= part.im;
                }
            }
        }
    }
}

static inline number row_product(const number *row, const number *x) {
    states rr = {0}, ii = {0}, ri = {0}, ir = {0};
    PREFETCH(row, NODES * sizeof(number), 2048);
    UNROLLED for (int j = 0; j < NODES; j++) {
        rr += row[j].re * x[j].re, ii += row[j].im * x[j].im;
        ri += row[j].re * x[j].im, ir += row[j].im * x[j].re;
    }
    return (number){rr - ii, ri + ir};
}

/* Where the sums cos cos, cos sin, sin cos and sin sin start. */
static inline size_t quarter(const Tiles *t, int n) {
    return (n / 2 * 2 * (size_t)t->first_waves + n % 2) * t->second_waves * NODES;
}

/* In place. Four real sums make the waves (k, l) and (-k, l), whose blocks follow each other. */
void multiply(const Tiles *tiles, states *spectrum) {
    const Tiles t = *tiles;
    const number *block = (const number *)t.blocks;
    for (int k = 0; k < t.first_waves; k++)
        for (int l = 0; l < t.second_waves; l++, block += 2 * NODES * NODES) {
            states *cc = spectrum + (2 * (size_t)k * t.second_waves + l) * NODES;
            states *cs = cc + quarter(&t, 1), *sc = cc + quarter(&t, 2), *ss = cc + quarter(&t, 3);
            const real sign = t.mirroring[k * t.second_waves + l];
            number forward[NODES], mirrored[NODES], first[NODES];
            for (int j = 0; j < NODES; j++) {
                forward[j] = (number){cc[j] - ss[j], -cs[j] - sc[j]};
                mirrored[j] = (number){cc[j] + ss[j], sc[j] - cs[j]};
            }
            for (int i = 0; i < NODES; i++) first[i] = row_product(block + i * NODES, forward);
            for (int i = 0; i < NODES; i++) {
                const number a = first[i];
                const number b = sign ? (number){a.re, sign * a.im}
                                      : row_product(block + (NODES + i) * NODES, mirrored);
                cc[i] = a.re + b.re, ss[i] = b.re - a.re, sc[i] = b.im - a.im, cs[i] = -a.im - b.im;
            }
        }
}

static inline states row_of(const double *field, size_t row) {
    states values = {0};
    __builtin_memcpy(&values, field + row * Q, Q * sizeof(double));
    return values;
}

/* Signed sums of a tile's values and its mirror images', in the order of a spectrum's quarters. */
static inline void mirror_sums(states x[4]) {
    const states even = x[0] + x[1], odd = x[0] - x[1], far_even = x[2] + x[3], far_odd = x[2] - x[3];
    x[0] = even + far_even, x[1] = odd + far_odd, x[2] = even - far_even, x[3] = odd - far_odd;
}

/* Cosine sums need only the part that is even under a mirror, and sine sums the odd part.
 * T annihilates constants. Leaving one out keeps its rounding from acting as a source. */
void fold(const Tiles *tiles, const double *field, states *folded) {
    const Tiles t = *tiles;
    const states constant = row_of(field, 0);
    const size_t line = (size_t)t.second_waves * NODES;
    const int *images = t.images;
    for (size_t k = 0; k < (size_t)t.first_waves; k++)
        for (size_t at = 2 * k * line; at < (2 * k + 1) * line; at++, images += 4) {
            states x[4];
            UNROLLED for (int n = 0; n < 4; n++) x[n] = row_of(field, images[n]) - constant;
            mirror_sums(x);
            UNROLLED for (int n = 0; n < 4; n++) folded[at + quarter(&t, n)] = x[n];
        }
}

void unfold(const Tiles *tiles, const states *folded, double *field) {
    const Tiles t = *tiles;
    const size_t line = (size_t)t.second_waves * NODES;
    const int *images = t.images;
    for (size_t k = 0; k < (size_t)t.first_waves; k++)
        for (size_t at = 2 * k * line; at < (2 * k + 1) * line; at++, images += 4) {
            states x[4];
            UNROLLED for (int n = 0; n < 4; n++) x[n] = folded[at + quarter(&t, n)];
            mirror_sums(x);
            UNROLLED for (int n = 0; n < 4; n++)
                __builtin_memcpy(field + (size_t)images[n] * Q, x + n, Q * sizeof(double));
        }
}
