/* K times a block of vectors in float32, for a Matérn kernel whose ν is 1/2, 3/2 or 5/2. Only the
 * sums within a tile are in float32. The points come multiplied by √(2ν) over their lengthscales. */

typedef float singles __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
typedef uint32_t exponents __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
typedef float half_singles __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

enum { WIDE = 2 * LANES, SPAN = 64, SPAN_GROUPS = SPAN / WIDE };

/* The root of u, and at most 80. */
INLINE singles capped_root(singles u) {
#if LANES == 8 && defined(X86)
    return _mm512_min_ps(_mm512_sqrt_ps(u), _mm512_set1_ps(80));
#elif LANES == 4 && defined(X86)
    return _mm256_min_ps(_mm256_sqrt_ps(u), _mm256_set1_ps(80));
#else
    EACH(lane, WIDE) u[lane] = u[lane] < 6400 ? __builtin_sqrtf(u[lane]) : 80;
    return u;
#endif
}

INLINE singles single_decay(singles z) { /* exp(-z) */
    const singles whole = 0x1.8p23f - z * 0x1.715476p0f, octaves = whole - 0x1.8p23f;
    const singles rest = (-z - octaves * 0x1.62e4p-1f) - octaves * 0x1.7f7d1cp-20f;
    singles sum = rest * (float)INVERSE_FACTORIALS[7] + (float)INVERSE_FACTORIALS[6];
    UNROLL for (int t = 5; t >= 0; t--) sum = sum * rest + (float)INVERSE_FACTORIALS[t];
    return (singles)((exponents)sum + ((exponents)whole << 23));
}

/* tile[j * SPAN + i] = k(x_i, y_j) - level, where x has a row of SPAN for each coordinate. */
static void fill_singles(const singles *x, const float *y, count columns, count dim, count order,
                         float level, singles *tile) {
    EACH(j, columns) {
        singles u[SPAN_GROUPS] = {{0}};
        EACH(d, dim) UNROLL EACH(g, SPAN_GROUPS) {
            const singles difference = x[d * SPAN_GROUPS + g] - y[j * dim + d];
            u[g] += difference * difference;
        }
        UNROLL EACH(g, SPAN_GROUPS) tile[j * SPAN_GROUPS + g] = capped_root(u[g]);
    }
    const float linear = order > 0, square = order > 1 ? 1.f / 3 : 0;
    for (count i = 0; i < columns * SPAN_GROUPS; i += 4) UNROLL EACH(part, 4) {
        const singles z = tile[i + part];
        tile[i + part] = single_decay(z) * (1 + z * (linear + z * square)) - level;
    }
}

/* The same for the derivative of k, as the logarithm of each lengthscale grows at its rate. That is
 * -z k'(z) times the mean of the rates, weighted by the squared differences. */
static void fill_slopes(const singles *x, const float *y, count columns, count dim, count order,
                        const float *rates, singles *tile) {
    const float linear = order == 0, cube = order > 1 ? 1.f / 3 : 0, square = order == 1 ? 1 : cube;
    EACH(j, columns) {
        singles u[SPAN_GROUPS] = {{0}}, weighted[SPAN_GROUPS] = {{0}};
        EACH(d, dim) UNROLL EACH(g, SPAN_GROUPS) {
            const singles difference = x[d * SPAN_GROUPS + g] - y[j * dim + d];
            u[g] += difference * difference;
            weighted[g] += rates[d] * (difference * difference);
        }
        UNROLL EACH(g, SPAN_GROUPS) {
            const singles z = capped_root(u[g]), rate = weighted[g] / (u[g] + 1e-30f);
            tile[j * SPAN_GROUPS + g] = rate * single_decay(z) * z * (linear + z * (square + z * cube));
        }
    }
}

INLINE void add_singles(double *out, singles sum) {
    half_singles halves[2];
    memcpy(halves, &sum, sizeof(sum));
    UNROLL EACH(half, 2) ((vec *)out)[half] += __builtin_convertvector(halves[half], vec);
}

/* out += T v for WIDE of the m columns, where T(i, j) = t[i * down + j * across]. */
INLINE void multiply_singles(const float *t, count down, count across, count rows, count depth,
                             const float *v, double *out, count m) {
    for (count first = 0; first < rows; first += 8) { /* the tile has room for whole eights */
        singles sum[8] = {{0}};
        _Pragma("GCC unroll 2") EACH(j, depth) UNROLL EACH(i, 8)
            sum[i] += t[(first + i) * down + j * across] * *(const singles *)(v + j * m);
        UNROLL EACH(i, 8) if (first + i < rows) add_singles(out + (first + i) * m, sum[i]);
    }
}

/* One of the m columns, in both directions. */
INLINE void multiply_one_single(const singles *tile, count rows, count columns, const float *vb,
                                double *out_a, const float *va, double *out_b, count m) {
    singles sum[SPAN_GROUPS] = {{0}}, along_a[SPAN_GROUPS] = {{0}};
    if (out_b) EACH(i, rows) ((float *)along_a)[i] = va[i * m];
    EACH(j, columns) {
        singles dot = {0};
        UNROLL EACH(g, SPAN_GROUPS) {
            sum[g] += tile[j * SPAN_GROUPS + g] * vb[j * m];
            dot += tile[j * SPAN_GROUPS + g] * along_a[g];
        }
        if (!out_b) continue;
#if LANES == 8 && defined(X86)
        out_b[j * m] += _mm512_reduce_add_ps(dot);
#else
        UNROLL for (int width = WIDE / 2; width; width /= 2) UNROLL EACH(i, width) dot[i] += dot[i + width];
        out_b[j * m] += dot[0];
#endif
    }
    EACH(i, rows) out_a[i * m] += ((float *)sum)[i];
}

/* As `product`, for ν = order + 1/2. The entries are those of `fill_singles`, or with `rates`
 * those of `fill_slopes`.
 * Scratch: dim floats for each point of a, rounded up to whole spans, and zero. */
void EXPORT(single_product)(count order, count dim, double level, const float *rates,
                            const float *a, count na, const float *b, count nb, count m,
                            const float *vb, double *out_a, const float *va, double *out_b,
                            float *scratch) {
    singles tile[SPAN * SPAN_GROUPS] __attribute__((aligned(64))) = {{0}};
    const unsigned flags = flush_subnormals();
    const count in_groups = m - m % WIDE;
    EACH(i, na) EACH(d, dim) scratch[(i / SPAN * dim + d) * SPAN + i % SPAN] = a[i * dim + d];
    for (count j = 0; j < nb; j += SPAN) for (count i = 0; i < na; i += SPAN) {
        const count rows = least(SPAN, na - i), columns = least(SPAN, nb - j);
        const singles *x = (const singles *)(scratch + i * dim);
        const float *t = (const float *)tile;
        if (rates) fill_slopes(x, b + j * dim, columns, dim, order, rates, tile);
        else fill_singles(x, b + j * dim, columns, dim, order, (float)level, tile);
        for (count c = 0; c < in_groups; c += WIDE) {
            multiply_singles(t, 1, SPAN, rows, columns, vb + j * m + c, out_a + i * m + c, m);
            if (out_b)
                multiply_singles(t, SPAN, 1, columns, rows, va + i * m + c, out_b + j * m + c, m);
        }
        for (count c = in_groups; c < m; c++)
            multiply_one_single(tile, rows, columns, vb + j * m + c, out_a + i * m + c,
                                out_b ? va + i * m + c : 0, out_b ? out_b + j * m + c : 0, m);
    }
    restore_subnormals(flags);
}
