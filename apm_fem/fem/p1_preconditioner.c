/* Incomplete factors (D + L) D^-1 (D + U) of the paper's step, in single precision.
 *
 * L and U come from each state's constant M + dt T, so they are computed once and applied to all
 * states at a time. Only the Q x Q blocks D know of flips, which are lumped onto the node. */

typedef float states __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

typedef struct {
    int nodes;
    const int *row_of; /* see node_values */
    const int *lower_starts, *lower_columns, *upper_starts, *upper_columns;
    const states *lower, *upper, *pivots;
    const float *flip_weights; /* dt times the lumped mass */
    states *inverse_blocks, *sweep;
} Factors;

/* Invert every D = diag(pivot) - weight L(K), WIDTH nodes at a time, by Gauss-Jordan. */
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
    const states *inverse = f->inverse_blocks + (size_t)i * Q; /* symmetric */
    states halves[2] = {{0}};
    UNROLLED for (int s = 0; s < Q; s++) halves[s % 2] += inverse[s] * right[s];
    return halves[0] + halves[1];
}

/* Solve on the patch, and keep the owned rows. */
void precondition(const Factors *factors, const double *owned, const double *overlap,
                  double *restrict out) {
    const Factors f = *factors;
    for (int i = 0; i < f.nodes; i++) {
        PREFETCH(f.lower + f.lower_starts[i], 4 * sizeof(states), 1024);
        PREFETCH(f.inverse_blocks + (size_t)i * Q, Q * sizeof(states), 1024);
        PREFETCH(f.lower_columns + f.lower_starts[i], 1, 512);
        const double *r = node_values(owned, overlap, f.row_of[i]);
        PREFETCH(r, 8 * Q, 1024);
        states right = {0};
        UNROLLED for (int s = 0; s < Q; s++) right[s] = r[s];
        for (int e = f.lower_starts[i]; e < f.lower_starts[i + 1]; e++)
            right -= f.lower[e] * f.sweep[f.lower_columns[e]];
        f.sweep[i] = solve_block(&f, i, right);
    }
    for (int i = f.nodes - 1; i >= 0; i--) {
        PREFETCH(f.upper + f.upper_starts[i], 4 * sizeof(states), -1024);
        PREFETCH(f.inverse_blocks + (size_t)i * Q, Q * sizeof(states), -1024);
        PREFETCH(f.upper_columns + f.upper_starts[i], 1, -512);
        states right = {0};
        for (int e = f.upper_starts[i + 1] - 1; e >= f.upper_starts[i]; e--)
            right += f.upper[e] * f.sweep[f.upper_columns[e]];
        const states result = f.sweep[i] -= solve_block(&f, i, right);
        if (f.row_of[i] < 0) continue;
        double *row = out + (size_t)f.row_of[i] * Q;
        PREFETCH(row, 8 * Q, -1024);
        UNROLLED for (int s = 0; s < Q; s++) row[s] = result[s];
    }
}

/* Incomplete LU of each state on the given pattern, in place. A share `relaxation` of the dropped
 * fill goes to the pivot, which makes the factors nearly exact for smooth fields. */
void factorise(int nodes, const int *starts, const int *columns, const int *diagonals,
               double *values, double relaxation) {
    for (int i = 0; i < nodes; i++) {
        double *pivot = values + (size_t)diagonals[i] * Q, least[Q];
        for (int s = 0; s < Q; s++) least[s] = pivot[s] / 4;
        for (int e = starts[i]; e < diagonals[i]; e++) {
            const int k = columns[e];
            for (int g = diagonals[k] + 1; g < starts[k + 1]; g++) {
                int target = e;
                while (target < starts[i + 1] && columns[target] != columns[g]) target++;
                for (int s = 0; s < Q; s++) {
                    const double fill = values[(size_t)e * Q + s] * values[(size_t)g * Q + s] /
                                        values[(size_t)diagonals[k] * Q + s];
                    if (target < starts[i + 1]) values[(size_t)target * Q + s] -= fill;
                    else pivot[s] -= relaxation * fill;
                }
            }
        }
        for (int s = 0; s < Q; s++) pivot[s] = pivot[s] > least[s] ? pivot[s] : least[s];
    }
}
