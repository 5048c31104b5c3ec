/* Assembles sparse matrices on one rank's subdomain, from the element tensors that FFCx has
 * compiled. */
#include <stdint.h>
#include <string.h>

typedef struct {
    int per_cell, shaping; /* the number of a cell's nodes, and of those that give its shape */
    const int *basis;      /* the index of each node's basis function */
} Element;

/* Older versions of FFCx lack the last argument, and ignore it. */
typedef void (*Tensor)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int *, const uint8_t *, void *);

enum { MAX_NODES = 15 };

/* Insert `column` into a sorted row unless it is there, and return the new length. */
static inline int insert(int *row, int length, int column) {
    int at = length;
    while (at && row[at - 1] > column) at--;
    if (at && row[at - 1] == column) return length;
    for (int k = length; k > at; k--) row[k] = row[k - 1];
    row[at] = column;
    return length + 1;
}

/* Find the sparsity pattern: the pairs of nodes with a cell in common. Nodes outside the subdomain
 * are -1. `starts` and `lengths` must be zero on entry, and `columns` must have room for every
 * pair of every cell. */
void pattern(const Element *element, int nodes, int count, const int *cells, int *starts,
             int *lengths, int *columns) {
    const int n = element->per_cell;
    for (size_t k = 0; k < (size_t)count * n; k++)
        if (cells[k] >= 0) starts[cells[k] + 1]++;
    for (int i = 0; i < nodes; i++) starts[i + 1] += starts[i];
    for (const int *cell = cells; cell < cells + (size_t)count * n; cell += n)
        for (int a = 0; a < n; a++) {
            if (cell[a] < 0) continue;
            int *row = columns + (size_t)starts[cell[a]] * n, length = lengths[cell[a]];
            for (int b = 0; b < n; b++)
                if (cell[b] >= 0) length = insert(row, length, cell[b]);
            lengths[cell[a]] = length;
        }
    int end = 0;
    for (int i = 0; i < nodes; i++) {
        memmove(columns + end, columns + (size_t)starts[i] * n, lengths[i] * sizeof(int));
        starts[i] = end, end += lengths[i];
    }
    starts[nodes] = end;
}

/* Return whether two cells differ only by a translation, up to rounding. */
static inline int have_one_shape(const double *a, const double *b, int points) {
    double size = 0, gap = 0;
    for (int k = 2; k < 2 * points; k++) {
        const double own = a[k] - a[k % 2], other = b[k] - b[k % 2];
        size += __builtin_fabs(own), gap += __builtin_fabs(own - other);
    }
    return gap <= 1e-13 * size;
}

/* Assemble Q + 1 forms: the mass, and each state's transport. Each has its own `constants`. */
void assemble(const Element *element, const Tensor *forms, const double *const *constants,
              int count, const int *cells, const double *points, const int *starts,
              const int *columns, double *mass, double *transport) {
    const int n = element->per_cell, shaping = element->shaping, *basis = element->basis;
    double coordinates[3 * MAX_NODES] = {0}, kept[2][(Q + 1) * MAX_NODES * MAX_NODES];
    const double *kept_points[2] = {NULL, NULL}; /* A structured mesh has two shapes. */
    int latest = 0;
    for (const int *cell = cells; cell < cells + (size_t)count * n; cell += n, points += 2 * shaping) {
        int is_known = 0;
        for (int tried = 0; tried < 2 && !is_known; tried++) {
            latest ^= tried;
            is_known = kept_points[latest] && have_one_shape(points, kept_points[latest], shaping);
        }
        double *tensors = kept[latest];
        if (!is_known) {
            for (int a = 0; a < shaping; a++)
                coordinates[3 * basis[a]] = points[2 * a], coordinates[3 * basis[a] + 1] = points[2 * a + 1];
            memset(tensors, 0, (Q + 1) * n * n * sizeof(double));
            for (int f = 0; f <= Q; f++)
                forms[f](tensors + f * n * n, NULL, constants[f], coordinates, NULL, NULL, NULL);
            kept_points[latest] = points;
        }
        for (int a = 0; a < n; a++)
            for (int b = 0; b < n; b++) {
                if (cell[a] < 0 || cell[b] < 0) continue;
                size_t entry = starts[cell[a]];
                while (columns[entry] != cell[b]) entry++;
                const double *value = tensors + basis[a] * n + basis[b];
                mass[entry] += *value;
                UNROLLED for (int s = 0; s < Q; s++) transport[entry * Q + s] += value[(s + 1) * n * n];
            }
    }
}
