/* Many small kriging systems, one in each lane. */

/* a = L D L^T in place, with D on the diagonal. `a` has three spare rows. A point that the earlier
 * ones determine to rounding is left out, by a zero column of L. */
static void factor_lanes(vec *a, count size, vec *scaled) {
    EACH(j, size) {
        EACH(c, j) scaled[c] = a[j * size + c] * a[c * size + c];
        for (count i = j; i < size; i += 4) {
            vec sum[4];
            UNROLL EACH(r, 4) sum[r] = a[(i + r) * size + j];
            EACH(c, j) UNROLL EACH(r, 4) sum[r] -= a[(i + r) * size + c] * scaled[c];
            UNROLL EACH(r, 4) a[(i + r) * size + j] = sum[r];
        }
        vec pivot = a[j * size + j], inverse = choose((bits)(pivot > 1e-13), 1 / pivot, splat(0));
        for (count i = j + 1; i < size; i++) a[i * size + j] *= inverse;
    }
}

/* Each of `sets` sets has `size` points with covariance K + diag(noise) - known, `known` being NULL
 * or size x size. out gets the weights that predict the last point from the others, then the
 * variance that is left. Scratch: (size + 5 + dim) * size + BATCH vectors, zeroed. */
void EXPORT(conditionals)(const kernel *k, const double *points, const double *noise,
                          const double *known, count sets, count size, double *out, vec *scratch) {
    const count dim = k->dim, last = size - 1;
    vec *a = scratch, *x = a + (size + 3) * size, *row = x + size * dim;
    for (count s = 0; s < sets; s += LANES) {
        const count filled = least(LANES, sets - s);
        EACH(i, size * dim) x[i] = gather(points + s * size * dim + i, size * dim, filled);
        EACH(i, size) {
            EACH(j, i) {
                vec sum = {0};
                EACH(d, dim) sum = add_square(k, !!k->weights, d, sum, x[i * dim + d] - x[j * dim + d]);
                row[j] = sum;
            }
            profile(k, row, (i + BATCH - 1) / BATCH * BATCH);
            row[i] = 1 + gather(noise + s * size + i, size, filled);
            if (known) EACH(j, i + 1) row[j] -= gather(known + (s * size + i) * size + j, size * size, filled);
            memcpy(a + i * size, row, sizeof(vec) * (size_t)(i + 1));
        }
        factor_lanes(a, size, row);
        vec *weights = a + last * size;
        for (count i = last - 1; i > 0; i--) EACH(j, i) weights[j] -= a[i * size + j] * weights[i];
        EACH(lane, filled) EACH(j, size) out[(s + lane) * size + j] = weights[j][lane];
    }
}
