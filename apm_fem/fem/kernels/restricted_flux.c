/* Restricted transport T(rho)_is = -int grad phi_i . J_s and its Jacobian, on elements of any degree.
 * A cell has NODES nodes and POINTS quadrature points. If CURVED, each point has its own geometry. */
#include <math.h>
#include <string.h>

typedef float single_states __attribute__((vector_size(4 * PADDED_Q), aligned(4), may_alias));
typedef struct { states x, y; } flux;

typedef struct {
    int nodes, cells;
    const int *row_of;              /* each node's row, as node_values takes it */
    const int *cell_nodes, *cell_entries; /* each cell's nodes, and its NODES^2 matrix entries */
    /* x and y of the gradients of each cell's 3 barycentric coordinates */
    const real *gradients;
    const real *areas;
    const states *coefficients;  /* D_xx, D_xy, D_yy, v_x and v_y */
    /* at each point, the values and the derivatives along the 2 sides from corner 0 */
    const real *basis;
    const real *weights;         /* the quadrature weights, which sum to 1 */
    const int *starts, *columns; /* the pattern of the mass matrix */
    const real *mass;
    states *densities, *argument, *sums; /* in the order of the subdomain */
} Transport;

static inline size_t geometry_of(size_t cell, int point) { return CURVED ? cell * POINTS + point : cell; }

/* A Point holds the densities, the hop factor f and their derivatives at a quadrature point. */
typedef struct {
    states rho;
    flux gradient;
    real total_x, total_y, f, slope, curvature;
} Point;

static inline real sum_of(states x) {
    real sum = 0;
    UNROLLED for (int s = 0; s < Q; s++) sum += x[s];
    return sum;
}

/* Evaluate one quadrature point. `excess` is the densities minus `first`, those of the cell's
 * first node, so that a constant has exactly no gradient. */
static inline __attribute__((always_inline)) Point
evaluate(const real *phi, const real *x, const real *y, states first, const states *excess, real c) {
    states rho = first, along_1 = {0}, along_2 = {0};
    UNROLLED for (int j = 1; j < NODES; j++) {
        rho += phi[j] * excess[j];
        along_1 += phi[NODES + j] * excess[j], along_2 += phi[2 * NODES + j] * excess[j];
    }
    const flux gradient = {x[1] * along_1 + x[2] * along_2, y[1] * along_1 + y[2] * along_2};
    const real total = sum_of(rho), f = SOFT ? exp(-c * total) : 1 - c * total;
    return (Point){rho, gradient, sum_of(gradient.x), sum_of(gradient.y),
                   f, SOFT ? -c * f : -c, SOFT ? c * c * f : 0};
}

/* Return D_s (x, y) - v e_s advected, which has the form of minus the flux. */
static inline flux minus_flux(const Transport *t, states x, states y, states advected) {
    const states *of = t->coefficients;
    return (flux){of[0] * x + of[1] * y - of[3] * advected, of[1] * x + of[2] * y - of[4] * advected};
}

static inline states load_cell(const Transport *t, size_t cell, states *excess) {
    const int *node = t->cell_nodes + NODES * cell;
    const states first = t->densities[node[0]];
    UNROLLED for (int j = 0; j < NODES; j++) excess[j] = t->densities[node[j]] - first;
    return first;
}

/* Write the owned rows of -M slope - T(base + shift slope). `c` is the constant in f. */
void residual(const Transport *transport, double c, double shift, const double *slope,
              const double *slope_overlap, const double *base, const double *base_overlap, double *out) {
    const Transport t = *transport;
    to_patch_order(t.nodes, t.row_of, slope, slope_overlap, t.argument);
    to_patch_order(t.nodes, t.row_of, base, base_overlap, t.densities);
    for (int i = 0; i < t.nodes; i++) t.densities[i] += shift * t.argument[i], t.sums[i] = (states){0};
    for (size_t cell = 0; cell < (size_t)t.cells; cell++) {
        states excess[NODES], along_1[POINTS], along_2[POINTS], sums[NODES] = {{0}};
        const states first = load_cell(&t, cell, excess);
        for (int n = 0; n < POINTS; n++) {
            const real *x = t.gradients + 6 * geometry_of(cell, n), *y = x + 3;
            const Point p = evaluate(t.basis + 3 * NODES * n, x, y, first, excess, c);
            const flux back = minus_flux(&t, fabs(p.f) * p.gradient.x - p.slope * p.total_x * p.rho,
                                      fabs(p.f) * p.gradient.y - p.slope * p.total_y * p.rho, p.f * p.rho);
            const real weight = t.weights[n] * t.areas[geometry_of(cell, n)];
            along_1[n] = weight * (x[1] * back.x + y[1] * back.y);
            along_2[n] = weight * (x[2] * back.x + y[2] * back.y);
        }
        for (int n = 0; n < POINTS; n++) {
            const real *phi = t.basis + 3 * NODES * n;
            UNROLLED for (int i = 0; i < NODES; i++) {
                sums[i] += phi[NODES + i] * along_1[n];
                sums[i] += phi[2 * NODES + i] * along_2[n];
            }
        }
        UNROLLED for (int i = 0; i < NODES; i++) t.sums[t.cell_nodes[NODES * cell + i]] += sums[i];
    }
    for (int i = 0; i < t.nodes; i++) {
        if (t.row_of[i] < 0) continue;
        states sum = t.sums[i];
        for (int e = t.starts[i]; e < t.starts[i + 1]; e++) sum += t.mass[e] * t.argument[t.columns[e]];
        UNROLLED for (int s = 0; s < Q; s++) out[(size_t)t.row_of[i] * Q + s] = -sum[s];
    }
}

/* Assemble the Jacobian at the densities of the last residual. Each entry is a pair: the
 * derivative of every state's T by its own density, and by the total density. */
void linearise(const Transport *transport, double c, single_states *jacobian) {
    const Transport t = *transport;
    memset(jacobian, 0, 2 * sizeof(single_states) * t.starts[t.nodes]);
    for (size_t cell = 0; cell < (size_t)t.cells; cell++) {
        states excess[NODES], sums[NODES][NODES][2] = {{{{0}}}};
        const states first = load_cell(&t, cell, excess), one = 1 + (states){0};
        for (int n = 0; n < POINTS; n++) {
            const real *x = t.gradients + 6 * geometry_of(cell, n), *y = x + 3;
            const real *phi = t.basis + 3 * NODES * n, weight = t.weights[n] * t.areas[geometry_of(cell, n)];
            const Point p = evaluate(phi, x, y, first, excess, c);
            const real sign = p.f < 0 ? -1 : 1, mobility = sign * p.f;
            real dx[NODES], dy[NODES];
            for (int j = 0; j < NODES; j++) {
                dx[j] = x[1] * phi[NODES + j] + x[2] * phi[2 * NODES + j];
                dy[j] = y[1] * phi[NODES + j] + y[2] * phi[2 * NODES + j];
            }
            for (int j = 0; j < NODES; j++) {
                const real df = p.slope * phi[j], d2f = p.curvature * phi[j];
                const flux own = minus_flux(&t, one * (mobility * dx[j] - df * p.total_x),
                                         one * (mobility * dy[j] - df * p.total_y), one * p.f * phi[j]);
                const flux total = minus_flux(
                    &t, sign * df * p.gradient.x - (p.slope * dx[j] + d2f * p.total_x) * p.rho,
                    sign * df * p.gradient.y - (p.slope * dy[j] + d2f * p.total_y) * p.rho, df * p.rho);
                for (int i = 0; i < NODES; i++) {
                    sums[i][j][0] += weight * dx[i] * own.x + weight * dy[i] * own.y;
                    sums[i][j][1] += weight * dx[i] * total.x + weight * dy[i] * total.y;
                }
            }
        }
        const int *entry_of = t.cell_entries + NODES * NODES * cell;
        for (int k = 0; k < NODES * NODES; k++)
            UNROLLED for (int part = 0; part < 2; part++)
                jacobian[2 * (size_t)entry_of[k] + part] +=
                    __builtin_convertvector(sums[k / NODES][k % NODES][part], single_states);
    }
}

/* Write the owned rows of (M + shift jacobian) x. */
void multiply(const Transport *transport, const single_states *jacobian, double shift, const double *x,
              const double *x_overlap, double *out) {
    const Transport t = *transport;
    to_patch_order(t.nodes, t.row_of, x, x_overlap, t.argument);
    for (int i = 0; i < t.nodes; i++) t.sums[i][0] = sum_of(t.argument[i]);
    for (int i = 0; i < t.nodes; i++) {
        if (t.row_of[i] < 0) continue;
        states by_mass = {0}, by_own = {0}, by_total = {0};
        for (size_t e = t.starts[i]; e < (size_t)t.starts[i + 1]; e++) {
            const int j = t.columns[e];
            by_mass += t.mass[e] * t.argument[j];
            by_own += __builtin_convertvector(jacobian[2 * e], states) * t.argument[j];
            by_total += __builtin_convertvector(jacobian[2 * e + 1], states) * t.sums[j][0];
        }
        const states sum = by_mass + shift * (by_own + by_total);
        UNROLLED for (int s = 0; s < Q; s++) out[(size_t)t.row_of[i] * Q + s] = sum[s];
    }
}
