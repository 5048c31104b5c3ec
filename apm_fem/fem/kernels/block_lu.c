/* Incomplete factors L U of M + shift J in single precision, with a Q x Q block for each entry. */

typedef struct { states column[Q]; } block;

typedef struct {
    int nodes;
    const int *row_of; /* each node's row, as node_values takes it */
    const int *starts, *columns, *diagonals;
    const int *entries; /* each entry's index in M and J, or -1 for fill-in */
    /* each entry's index in `blocks`, where L precedes U so that each sweep is one stream */
    const int *slots;
    block *blocks;      /* the diagonal of U is inverted */
    states *sweep;
    int *positions; /* scratch, all -1 */
} Factors;

static inline states times(const block *a, states x) {
    states halves[2] = {{0}};
    UNROLLED for (int t = 0; t < Q; t++) halves[t % 2] += a->column[t] * x[t];
    return halves[0] + halves[1];
}

/* Invert a block in place, by Gauss-Jordan elimination on its columns. */
static void invert(block *a) {
    for (int s = 0; s < Q; s++) {
        const float inverse = 1 / a->column[s][s];
        a->column[s][s] = 1;
        a->column[s] *= inverse;
        for (int t = 0; t < Q; t++) {
            if (t == s) continue;
            const float multiple = a->column[t][s];
            a->column[t][s] = 0;
            a->column[t] -= multiple * a->column[s];
        }
    }
}

/* Factorise M + shift J, where `jacobian` is laid out as in restricted_flux.c. */
void factorise(const Factors *factors, const double *mass, const states *jacobian, double shift) {
    const Factors f = *factors;
    for (int i = 0; i < f.nodes; i++) {
        for (int e = f.starts[i]; e < f.starts[i + 1]; e++) {
            block *entry = f.blocks + (f.positions[f.columns[e]] = f.slots[e]);
            *entry = (block){{{0}}};
            if (f.entries[e] < 0) continue;
            const states *pair = jacobian + 2 * (size_t)f.entries[e];
            UNROLLED for (int t = 0; t < Q; t++) {
                entry->column[t] = (float)shift * pair[1];
                entry->column[t][t] += mass[f.entries[e]] + shift * pair[0][t];
            }
        }
        for (int e = f.starts[i]; e < f.diagonals[i]; e++) {
            const int k = f.columns[e];
            const block *pivot = f.blocks + f.slots[f.diagonals[k]];
            block multiple, *entry = f.blocks + f.slots[e];
            UNROLLED for (int t = 0; t < Q; t++) multiple.column[t] = times(entry, pivot->column[t]);
            *entry = multiple;
            for (int g = f.diagonals[k] + 1; g < f.starts[k + 1]; g++) {
                const int place = f.positions[f.columns[g]];
                if (place < 0) continue;
                UNROLLED for (int t = 0; t < Q; t++)
                    f.blocks[place].column[t] -= times(&multiple, f.blocks[f.slots[g]].column[t]);
            }
        }
        invert(f.blocks + f.slots[f.diagonals[i]]);
        for (int e = f.starts[i]; e < f.starts[i + 1]; e++) f.positions[f.columns[e]] = -1;
    }
}

/* Solve on the subdomain, and keep the owned rows. */
void precondition(const Factors *factors, const double *owned, const double *overlap,
                  double *restrict out) {
    const Factors f = *factors;
    const block *next = f.blocks;
    for (int i = 0; i < f.nodes; i++) {
        const double *r = node_values(owned, overlap, f.row_of[i]);
        states sum = {0};
        UNROLLED for (int s = 0; s < Q; s++) sum[s] = r[s];
        for (int e = f.starts[i]; e < f.diagonals[i]; e++) {
            PREFETCH(next, sizeof(block), 2048);
            sum -= times(next++, f.sweep[f.columns[e]]);
        }
        f.sweep[i] = sum;
    }
    for (int i = f.nodes - 1; i >= 0; i--) {
        states sum = f.sweep[i];
        for (int e = f.starts[i + 1] - 1; e > f.diagonals[i]; e--) {
            PREFETCH(next, sizeof(block), 2048);
            sum -= times(next++, f.sweep[f.columns[e]]);
        }
        const states result = f.sweep[i] = times(next++, sum);
        if (f.row_of[i] < 0) continue;
        UNROLLED for (int s = 0; s < Q; s++) out[(size_t)f.row_of[i] * Q + s] = result[s];
    }
}
