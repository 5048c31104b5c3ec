/* Incomplete factors (D + L) D^-1 (D + U) in single precision.
 *
 * L and U come from each state's constant M + dt T, so they are computed once and applied to all
 * states at a time. With FLIPS, D is a Q x Q block that also holds the flips, lumped onto the node. */

typedef struct {
    int nodes;
    const int *row_of; /* each node's row, as node_values takes it */
    const int *lower_starts, *lower_columns, *upper_starts, *upper_columns;
    states *lower, *upper, *pivots;
    states *before, *after; /* the entries next to the diagonal, which `lower` and `upper` lack */
    const float *flip_weights; /* dt times the lumped mass */
    states *inverse_blocks, *sweep;
} Factors;

/* Invert every D = diag(pivot) - weight L(K), where L(K) is the matrix of the flips with the
 * couplings K. Gauss-Jordan elimination treats WIDTH nodes at a time. */
void invert_blocks(const Factors *factors, const float *couplings) {
    const Factors f = *factors;
    static _Thread_local vector block[Q][Q];
    for (int first = 0; first < f.nodes; first += WIDTH) {
        size_t node[WIDTH];
        for (int n = 0; n < WIDTH; n++) node[n] = first + n < f.nodes ? first + n : first;
        for (int s = 0; s < Q; s++)
            UNROLLED for (int n = 0; n < WIDTH; n++) block[s][s][n] = f.pivots[node[n]][s];
        UNROLLED for (int k = 0; k < PAIRS; k++) {
            vector flip;
            UNROLLED for (int n = 0; n < WIDTH; n++)
                flip[n] = f.flip_weights[node[n]] * couplings[node[n] * PADDED_PAIRS + k];
            /* Aligning flips are left out: they could make the block singular. */
            flip = (vector)((flip < 0) & (__typeof__(flip < 0))flip);
            block[FIRST[k]][SECOND[k]] = block[SECOND[k]][FIRST[k]] = flip;
            block[FIRST[k]][FIRST[k]] -= flip, block[SECOND[k]][SECOND[k]] -= flip;
        }
        for (int s = 0; s < Q; s++) {
            const vector inverse = 1 / block[s][s];
            block[s][s] = 1 + (vector){0};
            for (int t = 0; t < Q; t++) block[s][t] *= inverse;
            for (int r = 0; r < Q; r++) {
                if (r == s) continue;
                const vector multiple = block[r][s];
                block[r][s] = (vector){0};
                for (int t = 0; t < Q; t++) block[r][t] -= multiple * block[s][t];
            }
        }
        for (int n = 0; n < WIDTH; n++)
            for (int s = 0; s < Q; s++)
                for (int t = 0; t < Q; t++) f.inverse_blocks[node[n] * Q + s][t] = block[s][t][n];
    }
}

static inline states solve_block(const Factors *f, int i, states right) {
    if (!FLIPS) return f->inverse_blocks[i] * right;
    const states *inverse = f->inverse_blocks + (size_t)i * Q; /* symmetric */
    states halves[2] = {{0}};
    UNROLLED for (int s = 0; s < Q; s++) halves[s % 2] += inverse[s] * right[s];
    return halves[0] + halves[1];
}

/* Return start + D^-1 (right - entry newest). Each row must wait for `newest`, the result of the
 * row before, so that is used last. */
static inline states solve_row(const Factors *f, int i, states start, states right, states entry,
                               states newest) {
    /* This form takes fewer operations. */
    if (FLIPS && Q > 4) return start + solve_block(f, i, right - entry * newest);
    states halves[2] = {start + solve_block(f, i, right), {0}};
    if (!FLIPS) return halves[0] - f->inverse_blocks[i] * entry * newest;
    const states *inverse = f->inverse_blocks + (size_t)i * Q, flow = entry * newest;
    UNROLLED for (int s = 0; s < Q; s++) halves[s % 2] -= inverse[s] * flow[s];
    return halves[0] + halves[1];
}

/* Return the product of a factor's row with x. Long rows use four sums, to hide the latency of
 * each. With FLIPS, rows are short and uneven, so the end of a loop would be mispredicted:
 * MARGIN entries are always read, and those beyond the row get the weight 0. */
static inline __attribute__((always_inline)) states
row_sum(const states *values, const int *columns, const states *x, int e, int end, int direction) {
    states sums[4] = {{0}};
    if (FLIPS) {
        static const float counts[2 * MARGIN] = {[0 ... MARGIN - 1] = 1};
        const int length = (end - e) * direction < MARGIN ? (end - e) * direction : MARGIN;
        UNROLLED for (int n = 0; n < MARGIN; n++)
            sums[n % 2] += values[e + n * direction] * counts[MARGIN - length + n] *
                           x[columns[e + n * direction]];
        e += length * direction;
    }
    for (; !FLIPS && (end - e) * direction >= 4; e += 4 * direction) {
        PREFETCH(values + e, 4 * sizeof(states), 2048 * direction);
        PREFETCH(columns + e, 1, 768 * direction);
        UNROLLED for (int n = 0; n < 4; n++)
            sums[n] += values[e + n * direction] * x[columns[e + n * direction]];
    }
    for (; e != end; e += direction) sums[0] += values[e] * x[columns[e]];
    if (FLIPS) return sums[0] + sums[1];
    return (sums[1] + sums[2]) + (sums[3] + sums[0]);
}

/* Solve on the subdomain, and keep the owned rows. */
void precondition(const Factors *factors, const double *owned, const double *overlap,
                  double *restrict out) {
    const Factors f = *factors;
    states newest = {0};
    for (int i = 0; i < f.nodes; i++) {
        PREFETCH(f.lower + f.lower_starts[i], 4 * sizeof(states), 1024);
        if (FLIPS) PREFETCH(f.inverse_blocks + (size_t)i * Q, Q * sizeof(states), 1024);
        PREFETCH(f.lower_columns + f.lower_starts[i], 1, 512);
        const double *r = node_values(owned, overlap, f.row_of[i]);
        PREFETCH(r, 8 * Q, 1024);
        states right = {0};
        UNROLLED for (int s = 0; s < Q; s++) right[s] = r[s];
        right -= row_sum(f.lower, f.lower_columns, f.sweep, f.lower_starts[i], f.lower_starts[i + 1], 1);
        f.sweep[i] = newest = solve_row(&f, i, (states){0}, right, f.before[i], newest);
    }
    for (int i = f.nodes - 1; i >= 0; i--) {
        PREFETCH(f.upper + f.upper_starts[i], 4 * sizeof(states), -1024);
        if (FLIPS) PREFETCH(f.inverse_blocks + (size_t)i * Q, Q * sizeof(states), -1024);
        PREFETCH(f.upper_columns + f.upper_starts[i], 1, -512);
        const int first = f.upper_starts[i + 1] - 1, end = f.upper_starts[i] - 1;
        const states right = row_sum(f.upper, f.upper_columns, f.sweep, first, end, -1);
        f.sweep[i] = newest = solve_row(&f, i, f.sweep[i], -right, f.after[i], newest);
        if (f.row_of[i] < 0) continue;
        double *row = out + (size_t)f.row_of[i] * Q;
        PREFETCH(row, 8 * Q, -1024);
        UNROLLED for (int s = 0; s < Q; s++) row[s] = newest[s];
    }
}

/* Write M + dt T on the factors' pattern into `values`. */
void gather(int count, const int *entries, const double *mass, const double *transport, double dt,
            states *values) {
    for (int e = 0; e < count; e++) {
        const int source = entries[e];
        states value = {0};
        if (source >= 0)
            UNROLLED for (int s = 0; s < Q; s++)
                value[s] = mass[source] + dt * transport[(size_t)source * Q + s];
        values[e] = value;
    }
}

/* Factorise `values` on the given pattern. `positions` is scratch, and must be all -1. The
 * fraction `relaxation` of the dropped fill goes to the pivot (relaxed ILU), which makes the
 * factors nearly exact for smooth functions. */
void factorise(const Factors *factors, const int *starts, const int *columns, const int *diagonals,
               states *values, int *positions, double relaxation) {
    const Factors f = *factors;
    states *lower = f.lower + MARGIN, *upper = f.upper + MARGIN;
    for (int i = 0; i < f.nodes; i++) {
        const states least = values[diagonals[i]] / 4;
        states dropped = {0};
        for (int e = starts[i]; e < starts[i + 1]; e++) positions[columns[e]] = e;
        for (int e = starts[i]; e < diagonals[i]; e++) {
            const int k = columns[e];
            *(k == i - 1 ? f.before + i : lower++) = values[e];
            const states multiple = values[e] / f.pivots[k];
            for (int g = diagonals[k] + 1; g < starts[k + 1]; g++) {
                const int place = positions[columns[g]];
                if (place >= 0) values[place] -= multiple * values[g];
                else dropped += multiple * values[g];
            }
        }
        for (int e = starts[i]; e < starts[i + 1]; e++) positions[columns[e]] = -1;
        for (int e = diagonals[i] + 1; e < starts[i + 1]; e++)
            *(columns[e] == i + 1 ? f.after + i : upper++) = values[e];
        states pivot = values[diagonals[i]] - (float)relaxation * dropped;
        for (int s = 0; s < PADDED_Q; s++)
            pivot[s] = s >= Q ? 1 : pivot[s] > least[s] ? pivot[s] : least[s];
        f.pivots[i] = pivot;
        if (!FLIPS) f.inverse_blocks[i] = 1 / pivot;
    }
}
