/* K times a block of vectors, tile by tile. Each tile also serves its mirror image in K. */

/* `rows` rows and `width` vectors of out += T v, where T(i, j) = t[i * down + j * across]. */
INLINE void multiply_panel(const double *t, count down, count across, count depth, const vec *v,
                           vec *out, count stride, const int rows, const int width) {
    vec sum[8];
    UNROLL EACH(i, rows) UNROLL EACH(c, width) sum[i * width + c] = out[i * stride + c];
    _Pragma("GCC unroll 2") EACH(j, depth) UNROLL EACH(i, rows) UNROLL EACH(c, width)
        sum[i * width + c] += t[i * down + j * across] * v[j * stride + c];
    UNROLL EACH(i, rows) UNROLL EACH(c, width) out[i * stride + c] = sum[i * width + c];
}

INLINE void multiply_columns(const double *t, count down, count across, count rows, count depth,
                             const vec *v, vec *out, count stride, const int width) {
    count i = 0;
    for (; i + 8 / width <= rows; i += 8 / width)
        multiply_panel(t + i * down, down, across, depth, v, out + i * stride, stride, 8 / width, width);
    for (; i < rows; i++)
        multiply_panel(t + i * down, down, across, depth, v, out + i * stride, stride, 1, width);
}

/* Here the lanes run along the m vectors, so m is a multiple of LANES. */
INLINE void multiply_many(const double *t, count down, count across, count rows, count depth,
                          const double *v, double *out, count m) {
    count stride = m / LANES, c = 0;
    for (; c + 2 <= stride; c += 2)
        multiply_columns(t, down, across, rows, depth, (const vec *)v + c, (vec *)out + c, stride, 2);
    if (c < stride)
        multiply_columns(t, down, across, rows, depth, (const vec *)v + c, (vec *)out + c, stride, 1);
}

/* One vector, in both directions at once. Its entries lie m apart. */
static void multiply_one(const vec *tile, count rows, count columns, const double *vb,
                         double *out_a, const double *va, double *out_b, count m) {
    vec sum[GROUPS] = {{0}};
    double along_a[TILE] = {0};
    if (out_a) {
        EACH(j, columns) UNROLL EACH(g, GROUPS) sum[g] += tile[j * GROUPS + g] * vb[j * m];
        EACH(i, rows) out_a[i * m] += sum[i / LANES][i % LANES];
    }
    if (!out_b) return;
    EACH(i, rows) along_a[i] = va[i * m];
    EACH(j, columns) {
        vec dot = {0};
        UNROLL EACH(g, GROUPS) dot += tile[j * GROUPS + g] * ((const vec *)along_a)[g];
        double total = 0;
        UNROLL EACH(i, LANES) total += dot[i];
        out_b[j * m] += total;
    }
}

/* out_a += T vb and out_b += T^T va, each unless it is NULL, where T(i, j) = tile[j * TILE + i]. */
INLINE void multiply_tile(const vec *tile, count rows, count columns, count m, const double *vb,
                          double *out_a, const double *va, double *out_b) {
    if (m % LANES) {
        EACH(c, m) multiply_one(tile, rows, columns, out_a ? vb + c : 0, out_a ? out_a + c : 0,
                                out_b ? va + c : 0, out_b ? out_b + c : 0, m);
        return;
    }
    if (out_a) multiply_many((const double *)tile, 1, TILE, rows, columns, vb, out_a, m);
    if (out_b) multiply_many((const double *)tile, TILE, 1, columns, rows, va, out_b, m);
}

/* out_a += K(a, b) vb and, unless out_b is NULL, out_b += K(b, a) va. All are m columns wide.
 * Scratch: dim doubles for each point of a, rounded up to whole tiles. */
void EXPORT(product)(const kernel *k, const double *a, count na, const double *b, count nb, count m,
                     const double *vb, double *out_a, const double *va, double *out_b, vec *scratch) {
    vec tile[TILE * GROUPS] __attribute__((aligned(64)));
    const count dim = k->dim;
    for (count i = 0; i < na; i += TILE)
        transpose_points(a + i * dim, least(TILE, na - i), dim, GROUPS, scratch + i / LANES * dim);
    for (count j = 0; j < nb; j += TILE) for (count i = 0; i < na; i += TILE) {
        count rows = least(TILE, na - i), columns = least(TILE, nb - j);
        fill_tile(k, scratch + i / LANES * dim, b + j * dim, columns, tile);
        multiply_tile(tile, rows, columns, m, vb + j * m, out_a + i * m, out_b ? va + i * m : 0,
                      out_b ? out_b + j * m : 0);
    }
}
