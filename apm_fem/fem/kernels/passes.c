/* Single passes over a rank's rows of a field, for which NumPy would take several. */

typedef struct { int rows; } Field;

/* The integral of the total density, and its greatest and its negated least nodal value. */
void measure(const Field *field, const double *weights, const double *densities, double *out) {
    enum { AT_ONCE = 8 };
    double mass[AT_ONCE] = {0}, peak[AT_ONCE], least[AT_ONCE];
    for (int n = 0; n < AT_ONCE; n++) peak[n] = -__builtin_inf(), least[n] = __builtin_inf();
    for (size_t first = 0; first < (size_t)field->rows; first += AT_ONCE) {
        const size_t count = field->rows - first < AT_ONCE ? field->rows - first : AT_ONCE;
        for (size_t n = 0; n < count; n++) {
            double total = 0;
            UNROLLED for (int s = 0; s < Q; s++) total += densities[(first + n) * Q + s];
            mass[n] += weights[first + n] * total;
            peak[n] = total > peak[n] ? total : peak[n], least[n] = total < least[n] ? total : least[n];
        }
    }
    out[0] = 0, out[1] = peak[0], out[2] = -least[0];
    for (int n = 0; n < AT_ONCE; n++) {
        out[0] += mass[n];
        if (peak[n] > out[1]) out[1] = peak[n];
        if (-least[n] > out[2]) out[2] = -least[n];
    }
}

/* `increment` becomes `new` - `old`, and `squares` the sum of its squares. */
void subtract(const Field *field, const double *restrict new, const double *restrict old,
              float *restrict increment, double *squares) {
    enum { AT_ONCE = 32 };
    const size_t size = (size_t)field->rows * Q;
    double sums[AT_ONCE] = {0};
    for (size_t first = 0; first < size; first += AT_ONCE)
        for (size_t n = 0, count = size - first < AT_ONCE ? size - first : AT_ONCE; n < count; n++) {
            const double step = new[first + n] - old[first + n];
            increment[first + n] = step, sums[n] += step * step;
        }
    *squares = 0;
    for (int n = 0; n < AT_ONCE; n++) *squares += sums[n];
}

/* `current` plus a mix of the DEPTH + 1 rows of `increments`, but for the row `unused`. */
void extrapolate(const Field *field, const double *restrict current, const float *restrict increments,
                 const float *weights, int unused, double *restrict out) {
    const size_t size = (size_t)field->rows * Q;
    const float *rows[DEPTH];
    float factors[DEPTH];
    for (int n = 0; n < DEPTH; n++) {
        const int row = (unused + 1 + n) % (DEPTH + 1);
        rows[n] = increments + row * size, factors[n] = weights[row];
    }
    _Pragma("GCC ivdep") for (size_t k = 0; k < size; k++) {
        float sum = 0;
        UNROLLED for (int n = 0; n < DEPTH; n++) sum += factors[n] * rows[n][k];
        out[k] = current[k] + sum;
    }
}

/* Two mixes of `count` rows, each of which is read once. A result may be a row of no weight,
 * and the second may be NULL. */
void mix_twice(const Field *field, int count, const double *rows, const double *weights,
               double *first, double *second) {
    enum { RUN = 64, MOST = 16 };
    const size_t size = (size_t)field->rows * Q;
    const double *used[MOST];
    double a[MOST], b[MOST];
    int n = 0;
    for (int row = 0; row < count && n < MOST; row++)
        if (weights[row] || weights[count + row])
            used[n] = rows + row * size, a[n] = weights[row], b[n++] = weights[count + row];
    size_t at = 0;
    for (; at + RUN <= size; at += RUN) {
        double x[RUN] = {0}, y[RUN] = {0};
        for (int row = 0; row < n; row++) {
            PREFETCH(used[row] + at, 8 * RUN, 1024);
            for (int k = 0; k < RUN; k++) x[k] += a[row] * used[row][at + k], y[k] += b[row] * used[row][at + k];
        }
        for (int k = 0; k < RUN; k++) first[at + k] = x[k];
        if (second)
            for (int k = 0; k < RUN; k++) second[at + k] = y[k];
    }
    for (; at < size; at++) {
        double x = 0, y = 0;
        for (int row = 0; row < n; row++) x += a[row] * used[row][at], y += b[row] * used[row][at];
        first[at] = x;
        if (second) second[at] = y;
    }
}
