/* The transport matrix of restricted hopping on linear triangles, with f and grad rho lagged:
 *
 *     T_ij = grad phi_i . [D_s (grad phi_j int |f| - grad rho int f' phi_j) - v e_s int f phi_j] */
#include <math.h>
#include <string.h>

typedef struct {
    int nodes, triangles, entries;
    const int *row_of;           /* each node's row, as node_values takes it */
    const int *cell_nodes, *cell_entries; /* each triangle's 3 nodes and 3 x 3 matrix entries */
    const real *gradients;       /* x and y of the gradients of each triangle's 3 hat functions */
    const real *areas;
    const real *coefficients; /* D_xx, D_xy, D_yy, v_x and v_y, each for PADDED_Q states */
    real *totals, *powers;    /* at each node: rho, and for a SOFT core 5 powers of f */
} Hopping;

/* Radon's rule of degree 5: the centre, and two sets of three points (a, a, 1 - 2 a). */
#define ROOT 3.87298334620741688518 /* the square root of 15 */
static const double A[2] = {(6 - ROOT) / 21, (6 + ROOT) / 21};
static const double WEIGHT[2] = {(155 - ROOT) / 1200, (155 + ROOT) / 1200}, CENTRE = 9 / 40.;

/* Write the means of f phi_j and f' phi_j over a triangle. */
static inline void moments(const Hopping *h, const int *corner, double c, double *f, double *slope) {
    if (!SOFT) {
        const double sum = h->totals[corner[0]] + h->totals[corner[1]] + h->totals[corner[2]];
        UNROLLED for (int j = 0; j < 3; j++)
            f[j] = 1 / 3. - c * (1 / 12.) * (sum + h->totals[corner[j]]), slope[j] = -c * (1 / 3.);
        return;
    }
    /* rho is linear, so exp(-c rho) at a point is a product of powers of the corners' values. */
    const real *p[3] = {h->powers + 5 * (size_t)corner[0], h->powers + 5 * (size_t)corner[1],
                        h->powers + 5 * (size_t)corner[2]};
    f[0] = f[1] = f[2] = CENTRE / 3 * p[0][4] * p[1][4] * p[2][4];
    UNROLLED for (int n = 0; n < 2; n++) {
        double at[3];
        UNROLLED for (int j = 0; j < 3; j++) at[j] = p[j][2 + n] * p[(j + 1) % 3][n] * p[(j + 2) % 3][n];
        const double common = WEIGHT[n] * A[n] * (at[0] + at[1] + at[2]);
        UNROLLED for (int j = 0; j < 3; j++) f[j] += common + WEIGHT[n] * (1 - 3 * A[n]) * at[j];
    }
    UNROLLED for (int j = 0; j < 3; j++) slope[j] = -c * f[j];
}

/* Return the mean of |f| over a triangle, for a hard core. */
static inline double mean_abs(const Hopping *h, const int *corner, double c) {
    double f[3];
    UNROLLED for (int j = 0; j < 3; j++) f[j] = 1 - c * h->totals[corner[j]];
    const double sum = f[0] + f[1] + f[2];
    if (f[0] >= 0 && f[1] >= 0 && f[2] >= 0) return sum * (1 / 3.);
    double mean = CENTRE * fabs(sum) / 3;
    for (int n = 0; n < 2; n++)
        for (int j = 0; j < 3; j++) mean += WEIGHT[n] * fabs(A[n] * sum + (1 - 3 * A[n]) * f[j]);
    return mean;
}

/* FillPattern `transport`, which has Q values for each entry. `c` is the constant in f. */
void assemble(const Hopping *hopping, double c, const double *owned, const double *overlap,
              double *restrict transport) {
    const Hopping h = *hopping;
    for (int i = 0; i < h.nodes; i++) {
        const double *rho = node_values(owned, overlap, h.row_of[i]);
        double total = 0;
        UNROLLED for (int s = 0; s < Q; s++) total += rho[s];
        h.totals[i] = total;
        if (!SOFT) continue;
        const double exponents[5] = {A[0], A[1], 1 - 2 * A[0], 1 - 2 * A[1], 1 / 3.};
        UNROLLED for (int n = 0; n < 5; n++) h.powers[5 * (size_t)i + n] = exp(-c * exponents[n] * total);
    }
    memset(transport, 0, sizeof(double) * Q * h.entries);
    for (size_t t = 0; t < (size_t)h.triangles; t++) {
        const int *corner = h.cell_nodes + 3 * t, *entry_of = h.cell_entries + 9 * t;
        const real *x = h.gradients + 6 * t, *y = x + 3, area = h.areas[t];
        double f[3], slope[3], rho_x = 0, rho_y = 0;
        moments(&h, corner, c, f, slope);
        UNROLLED for (int j = 0; j < 3; j++)
            rho_x += x[j] * h.totals[corner[j]], rho_y += y[j] * h.totals[corner[j]];
        const double mean = SOFT ? f[0] + f[1] + f[2] : mean_abs(&h, corner, c);
        UNROLLED for (int j = 0; j < 3; j++) {
            const double gx = area * (mean * x[j] - slope[j] * rho_x), advected = area * f[j];
            const double gy = area * (mean * y[j] - slope[j] * rho_y);
            UNROLLED for (int s = 0; s < Q; s += 4) {
                const four *of = (const four *)(h.coefficients + s);
                enum { XX = 0, XY = PADDED_Q / 4, YY = 2 * XY, VX = 3 * XY, VY = 4 * XY };
                const four along_x = of[XX] * gx + of[XY] * gy - of[VX] * advected;
                const four along_y = of[XY] * gx + of[YY] * gy - of[VY] * advected;
                UNROLLED for (int i = 0; i < 3; i++) {
                    const four value = x[i] * along_x + y[i] * along_y;
                    double *entry = transport + (size_t)entry_of[3 * i + j] * Q + s;
                    if (s + 4 <= Q) *(four *)entry += value;
                    else UNROLLED for (int n = 0; n < Q % 4; n++) entry[n] += value[n];
                }
            }
        }
    }
}
