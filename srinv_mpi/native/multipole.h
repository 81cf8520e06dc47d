/* The two loops of the fast product: many pairs of boxes, and the Chebyshev expansions of leaves.
 * matrices/products/fast.py explains the method. */

/* Each pair is (first row of a, its rows, first row of b, its rows), among `points`, v and out. The
 * points of a are moved by the pair's shift. A pair of two ranges also serves its mirror image.
 * Scratch: twice dim doubles for each row of the longest a, rounded up to whole tiles. */
void EXPORT(interact)(const kernel *k, const double *points, const count *pairs,
                      const double *shifts, count total, count m, const double *v, double *out,
                      vec *scratch) {
    const count dim = k->dim;
    for (const count *p = pairs; p < pairs + 4 * total; p += 4, shifts += dim) {
        const count a = p[0], na = p[1], b = p[2], nb = p[3];
        double *moved = (double *)(scratch + (na + TILE - 1) / TILE * GROUPS * dim);
        EACH(i, na) EACH(d, dim) moved[i * dim + d] = points[(a + i) * dim + d] + shifts[d];
        EXPORT(product)(k, moved, na, points + b * dim, nb, m, v + b * m, out + a * m, v + a * m,
                        a == b ? 0 : out + b * m, scratch);
    }
}

/* With B(i, j) the j-th product of Chebyshev polynomials at point i of a leaf, each leaf's
 * coefficients += B^T values, or with `downward` its values += B coefficients. A leaf is (first
 * row, rows, index of its coefficients). Scratch: (order + 1) * dim * GROUPS vectors. */
void EXPORT(expand)(const double *t, count dim, count order, const count *leaves, count total,
                    count m, double *values, double *coefficients, count downward, vec *scratch) {
    vec tile[TILE * GROUPS] __attribute__((aligned(64)));
    vec *x = scratch + order * dim * GROUPS;
    count terms = 1;
    EACH(d, dim) terms *= order;
    for (const count *leaf = leaves; leaf < leaves + 3 * total; leaf += 3)
        for (count i = leaf[0], end = i + leaf[1]; i < end; i += TILE) {
            const count rows = least(TILE, end - i);
            transpose_points(t + i * dim, rows, dim, GROUPS, x);
            EACH(d, dim) EACH(g, GROUPS) {
                vec *chebyshev = scratch + d * order * GROUPS + g, at = x[d * GROUPS + g];
                vec before = at, now = splat(1);
                EACH(a, order) {
                    const vec next = 2 * at * now - before;
                    chebyshev[a * GROUPS] = before = now, now = next;
                }
            }
            count degree[3] = {0};
            for (count j = 0; j < terms; j += TILE) {
                const count columns = least(TILE, terms - j);
                EACH(c, columns) {
                    UNROLL EACH(g, GROUPS) {
                        vec term = scratch[degree[0] * GROUPS + g];
                        if (dim > 1) term *= scratch[(order + degree[1]) * GROUPS + g];
                        if (dim > 2) term *= scratch[(2 * order + degree[2]) * GROUPS + g];
                        tile[c * GROUPS + g] = term;
                    }
                    for (count d = dim - 1; d >= 0 && ++degree[d] == order; d--) degree[d] = 0;
                }
                double *own = coefficients + (leaf[2] * terms + j) * m, *ours = values + i * m;
                if (downward) multiply_tile(tile, rows, columns, m, own, ours, 0, 0);
                else multiply_tile(tile, rows, columns, m, 0, 0, ours, own);
            }
        }
}
