/* Matrices that repeat from tile to tile of a torus, which act on each wave as a dense block.
 * A tile has NODES nodes. A spectrum holds cosine and sine sums along each of the two periods. */

typedef real states __attribute__((vector_size(sizeof(real) * LANES), aligned(4), may_alias));
typedef struct { states re, im; } number;

typedef struct {
    int nodes, first_waves, second_waves, offsets;
    const int *slots, *rows;        /* of each row of a field, by tile and node; and the reverse */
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

/* In place. Four real sums make the waves (k, l) and (-k, l), whose blocks follow each other. */
void multiply(const Tiles *tiles, states *spectrum) {
    const Tiles t = *tiles;
    const size_t line = 2 * (size_t)t.second_waves * NODES;
    const number *block = (const number *)t.blocks;
    for (int k = 0; k < t.first_waves; k++)
        for (int l = 0; l < t.second_waves; l++, block += 2 * NODES * NODES) {
            states *cc = spectrum + 2 * k * line + 2 * l * NODES, *cs = cc + NODES;
            states *sc = cc + line, *ss = sc + NODES;
            number forward[NODES], mirrored[NODES], first[NODES];
            for (int j = 0; j < NODES; j++) {
                forward[j] = (number){cc[j] - ss[j], -cs[j] - sc[j]};
                mirrored[j] = (number){cc[j] + ss[j], sc[j] - cs[j]};
            }
            for (int i = 0; i < NODES; i++) first[i] = row_product(block + i * NODES, forward);
            for (int i = 0; i < NODES; i++) {
                const number a = first[i], b = row_product(block + (NODES + i) * NODES, mirrored);
                cc[i] = a.re + b.re, ss[i] = b.re - a.re, sc[i] = b.im - a.im, cs[i] = -a.im - b.im;
            }
        }
}

static inline states row_of(const double *field, size_t row) {
    states values = {0};
    __builtin_memcpy(&values, field + row * Q, Q * sizeof(double));
    return values;
}

/* T annihilates constants. Leaving one out keeps its rounding from acting as a source. */
void into_tiles(const Tiles *t, const double *field, states *tiled) {
    const states constant = row_of(field, 0);
    for (size_t i = 0; i < (size_t)t->nodes; i++) tiled[i] = row_of(field, t->rows[i]) - constant;
}

void out_of_tiles(const Tiles *t, const states *tiled, double *field) {
    for (size_t i = 0; i < (size_t)t->nodes; i++)
        __builtin_memcpy(field + i * Q, tiled + t->slots[i], Q * sizeof(double));
}
