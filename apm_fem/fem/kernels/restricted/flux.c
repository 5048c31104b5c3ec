/* Restricted transport T(rho)_is = -int grad phi_i . J_s and its Jacobian, on elements of any degree.
 * A cell has NODES nodes and POINTS quadrature points. If CURVED, each point has its own geometry. */
#include <math.h>
#include <string.h>

typedef real states __attribute__((vector_size(sizeof(real) * LANES), aligned(4), may_alias));
typedef float rough __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef struct { states x, y; } flux;

typedef struct {
    int nodes, cells;
    const int *row_of;              /* see node_values */
    const int *cell_nodes, *places; /* of each cell: its nodes, and its NODES^2 entries */
    const real *gradients;          /* of each cell: x and y of its 3 barycentric coordinates */
    const real *areas;
    const states *coefficients;  /* D_xx, D_xy, D_yy, v_x and v_y */
    const real *basis;           /* at each point: values, and slopes along the 2 sides from corner 0 */
    const real *weights;         /* of the points, with the sum 1 */
    const int *starts, *columns; /* the pattern of the mass matrix */
    const real *mass;
    states *densities, *argument, *sums; /* in the order of the patch */
} Transport;

static inline size_t geometry_of(size_t cell, int point) { return CURVED ? cell * POINTS + point : cell; }

/* The fields at one point. */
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

/* `excess` is the densities less `first`, those of the first node: constants then have no gradient. */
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

/* D_s (x, y) - v e_s carried */
static inline flux against(const Transport *t, states x, states y, states carried) {
    const states *of = t->coefficients;
    return (flux){of[0] * x + of[1] * y - of[3] * carried, of[1] * x + of[2] * y - of[4] * carried};
}

static void spread(const Transport *t, const double *owned, const double *overlap, states *out) {
    for (int i = 0; i < t->nodes; i++) {
        const double *values = node_values(owned, overlap, t->row_of[i]);
        UNROLLED for (int s = 0; s < Q; s++) out[i][s] = values[s];
    }
}

static inline states load_cell(const Transport *t, size_t cell, states *excess) {
    const int *node = t->cell_nodes + NODES * cell;
    const states first = t->densities[node[0]];
    UNROLLED for (int j = 0; j < NODES; j++) excess[j] = t->densities[node[j]] - first;
    return first;
}

/* The owned rows of -M slope - T(base + shift slope). `c` is the constant in f. */
void residual(const Transport *transport, double c, double shift, const double *slope,
              const double *slope_overlap, const double *base, const double *base_overlap, double *out) {
    const Transport t = *transport;
    spread(&t, slope, slope_overlap, t.argument);
    spread(&t, base, base_overlap, t.densities);
    for (int i = 0; i < t.nodes; i++) t.densities[i] += shift * t.argument[i], t.sums[i] = (states){0};
    for (size_t cell = 0; cell < (size_t)t.cells; cell++) {
        states excess[NODES], along_1[POINTS], along_2[POINTS], sums[NODES] = {{0}};
        const states first = load_cell(&t, cell, excess);
        for (int n = 0; n < POINTS; n++) {
            const real *x = t.gradients + 6 * geometry_of(cell, n), *y = x + 3;
            const Point p = evaluate(t.basis + 3 * NODES * n, x, y, first, excess, c);
            const flux back = against(&t, fabs(p.f) * p.gradient.x - p.slope * p.total_x * p.rho,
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

/* The Jacobian at the field of the last residual. Each entry of `jacobian` is a pair: the derivative
 * of every state's T by its own density, and by the total. */
void linearise(const Transport *transport, double c, rough *jacobian) {
    const Transport t = *transport;
    memset(jacobian, 0, 2 * sizeof(rough) * t.starts[t.nodes]);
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
                const real df = p.slope * phi[j], bend = p.curvature * phi[j];
                const flux own = against(&t, one * (mobility * dx[j] - df * p.total_x),
                                         one * (mobility * dy[j] - df * p.total_y), one * p.f * phi[j]);
                const flux total = against(
                    &t, sign * df * p.gradient.x - (p.slope * dx[j] + bend * p.total_x) * p.rho,
                    sign * df * p.gradient.y - (p.slope * dy[j] + bend * p.total_y) * p.rho, df * p.rho);
                for (int i = 0; i < NODES; i++) {
                    sums[i][j][0] += weight * dx[i] * own.x + weight * dy[i] * own.y;
                    sums[i][j][1] += weight * dx[i] * total.x + weight * dy[i] * total.y;
                }
            }
        }
        const int *place = t.places + NODES * NODES * cell;
        for (int k = 0; k < NODES * NODES; k++)
            UNROLLED for (int part = 0; part < 2; part++)
                jacobian[2 * (size_t)place[k] + part] +=
                    __builtin_convertvector(sums[k / NODES][k % NODES][part], rough);
    }
}

/* The owned rows of (M + shift jacobian) x. */
void multiply(const Transport *transport, const rough *jacobian, double shift, const double *x,
              const double *x_overlap, double *out) {
    const Transport t = *transport;
    spread(&t, x, x_overlap, t.argument);
    for (int i = 0; i < t.nodes; i++) t.sums[i][0] = sum_of(t.argument[i]);
    for (int i = 0; i < t.nodes; i++) {
        if (t.row_of[i] < 0) continue;
        states massive = {0}, by_own = {0}, by_total = {0};
        for (size_t e = t.starts[i]; e < (size_t)t.starts[i + 1]; e++) {
            const int j = t.columns[e];
            massive += t.mass[e] * t.argument[j];
            by_own += __builtin_convertvector(jacobian[2 * e], states) * t.argument[j];
            by_total += __builtin_convertvector(jacobian[2 * e + 1], states) * t.sums[j][0];
        }
        const states sum = massive + shift * (by_own + by_total);
        UNROLLED for (int s = 0; s < Q; s++) out[(size_t)t.row_of[i] * Q + s] = sum[s];
    }
}
