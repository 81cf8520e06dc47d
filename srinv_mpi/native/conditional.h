/* Many small kriging systems, one in each lane, and the sparse factor that their weights form. */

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

/* Row `last` of L becomes the weights that predict its point from the earlier ones. */
static void back_substitute(vec *a, count size, count last) {
    vec *w = a + last * size;
    count i = last - 1;
    for (; i > 3; i -= 4) { /* four rows at once, so that w is loaded and stored less often */
        const vec *r0 = a + i * size, *r1 = r0 - size, *r2 = r1 - size, *r3 = r2 - size;
        const vec w0 = w[i], w1 = w[i - 1] -= r0[i - 1] * w0;
        const vec w2 = w[i - 2] -= r0[i - 2] * w0 + r1[i - 2] * w1;
        const vec w3 = w[i - 3] -= r0[i - 3] * w0 + r1[i - 3] * w1 + r2[i - 3] * w2;
        EACH(j, i - 3) w[j] = w[j] - r0[j] * w0 - r1[j] * w1 - r2[j] * w2 - r3[j] * w3;
    }
    for (; i > 0; i--) EACH(j, i) w[j] -= a[i * size + j] * w[i];
}

/* From point a to each of `run` points b, in every lane, and then zeros. */
INLINE void set_distances(const kernel *k, const vec *a, const vec *b, count run, count padded, vec *out) {
    const count dim = k->dim;
    const int kind = k->is_linear ? DOT : k->weights ? WEIGHTED : PLAIN;
    EACH(j, run) {
        vec sum = {0};
        EACH(d, dim) sum = add_square(k, kind, d, sum, a[d], b[j * dim + d]);
        out[j] = sum;
    }
    for (count j = run; j < padded; j++) out[j] = splat(0);
}

/* Each of `sets` sets has `size` points with covariance K + diag(noise) - known, `known` being NULL
 * or size x size. For each of its last `members` points, out gets the weights that predict it from
 * those before, then the variance that is left, then zeros.
 * Scratch: (size + 5 + dim) * size + BATCH vectors, zeroed. */
void EXPORT(conditionals)(const kernel *k, const double *points, const double *noise,
                          const double *known, count sets, count size, count members, double *out,
                          vec *scratch) {
    enum { RUN = 128 };
    const count dim = k->dim;
    vec *a = scratch, *x = a + (size + 3) * size, *row = x + size * dim;
    for (count s = 0; s < sets; s += LANES) {
        const count filled = least(LANES, sets - s);
        EACH(i, size * dim) x[i] = gather(points + s * size * dim + i, size * dim, filled);
        EACH(i, size) {
            for (count first = 0; first <= i; first += RUN) {
                const count run = least(RUN, i + 1 - first), padded = (run + BATCH - 1) / BATCH * BATCH;
                EVALUATE(k, row + first, padded, RUN,
                         set_distances(own, x + i * dim, x + first * dim, run, padded, v))
            }
            row[i] += gather(noise + s * size + i, size, filled);
            if (known) EACH(j, i + 1) row[j] -= gather(known + (s * size + i) * size + j, size * size, filled);
            memcpy(a + i * size, row, sizeof(vec) * (size_t)(i + 1));
        }
        factor_lanes(a, size, row);
        for (count member = members - 1; member >= 0; member--) { /* each needs the earlier rows of L */
            const count last = size - members + member;
            back_substitute(a, size, last);
            EACH(lane, filled) EACH(j, size)
                out[((s + lane) * members + member) * size + j] = j > last ? 0 : a[last * size + j][lane];
        }
    }
}

/* Each set has a members x size block W of weights, and `size` rows of v and out, of which the last
 * `members` are its own. Its own rows of out += W v; or with `transposed`, all += W^T (its own v).
 * m is 1 or a multiple of LANES. Scratch: (members + m) * size + members * m doubles. */
void EXPORT(apply_sets)(const float *weights, const int32_t *rows, count sets, count size,
                        count members, count m, const double *v, double *out, count transposed,
                        vec *scratch) {
    const count first = size - members;
    const count from = transposed ? first : 0, to = transposed ? 0 : first;
    const count depth = size - from, height = size - to;
    double *in = (double *)scratch, *sums = in + depth * m, *w = sums + height * m;
    for (const int32_t *end = rows + sets * size; rows < end; rows += size, weights += members * size) {
        EACH(j, depth) EACH(c, m) in[j * m + c] = v[rows[from + j] * m + c];
        memset(sums, 0, sizeof(double) * (size_t)(height * m));
        EACH(j, members * size) w[j] = weights[j];
        if (m > 1) multiply_many(w, transposed ? 1 : size, transposed ? size : 1, height, depth, in, sums, m);
        else if (transposed) EACH(j, depth) EACH(i, height) sums[i] += w[j * size + i] * in[j];
        else EACH(i, height) {
            vec sum = {0};
            count j = 0;
            for (; j + LANES <= size; j += LANES) sum += *(vec *)(w + i * size + j) * *(vec *)(in + j);
            for (; j < size; j++) sums[i] += w[i * size + j] * in[j];
            UNROLL EACH(lane, LANES) sums[i] += sum[lane];
        }
        EACH(i, height) EACH(c, m) out[rows[to + i] * m + c] += sums[i * m + c];
    }
}
