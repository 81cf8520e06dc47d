/* Rows of K times a structured Omega. A row is cut into segments; each is multiplied by its signs
 * and transformed while in cache, and only the wanted outputs are added up.
 * sketch/pruned.py explains the method, and each family of Omega makes its own plan. */

enum { FOURIER, HADAMARD, SPARSE };
enum { SPARSE_NONZEROS = 8 };

typedef struct {
    count kind, segments, length, rank;
    const double *roots;   /* FOURIER: w, w^2 and w^3 for each block of butterflies */
    const int32_t *bins;   /* 2 per output; SPARSE: the outputs that each entry adds to */
    const double *weights; /* 4 per segment and output; SPARSE: one for each of its bins */
} plan;

typedef struct { vec re, im; } complex_vec;

INLINE complex_vec rotate(complex_vec z, const double *w) {
    return (complex_vec){z.re * w[0] - z.im * w[1], z.re * w[1] + z.im * w[0]};
}

/* Two halvings at once. Each output is the remainder by x^quarter - root, so that one root
 * serves a whole block and the results come out in bit-reversed order. */
INLINE void butterflies(complex_vec *z, count quarter, const double *roots, const int kind) {
    double w[6] = {0};
    if (kind == FOURIER) memcpy(w, roots, sizeof w);
    for (complex_vec *end = z + quarter; z < end; z++) {
        complex_vec a = z[0], b = z[quarter], c = z[2 * quarter], d = z[3 * quarter];
        if (kind == FOURIER) b = rotate(b, w), c = rotate(c, w + 2), d = rotate(d, w + 4);
        complex_vec p = {a.re + c.re, a.im + c.im}, q = {a.re - c.re, a.im - c.im};
        complex_vec s = {b.re + d.re, b.im + d.im}, t = {b.re - d.re, b.im - d.im};
        if (kind == FOURIER) t = (complex_vec){b.im - d.im, d.re - b.re};
        z[0] = (complex_vec){p.re + s.re, p.im + s.im};
        z[quarter] = (complex_vec){p.re - s.re, p.im - s.im};
        z[2 * quarter] = (complex_vec){q.re + t.re, q.im + t.im};
        z[3 * quarter] = (complex_vec){q.re - t.re, q.im - t.im};
    }
}

/* Depth first, so that the later stages stay in the first-level cache. `size` is a power of 4. */
static void transform(const plan *p, complex_vec *z, count size, count block) {
    const count quarter = size / 4;
    if (p->kind == FOURIER) butterflies(z, quarter, p->roots + 6 * block, FOURIER);
    else butterflies(z, quarter, 0, HADAMARD);
    if (size > 16) EACH(i, 4) transform(p, z + i * quarter, quarter, 4 * block + i);
    else if (size < 16) return;
    else if (p->kind == HADAMARD) EACH(i, 4) butterflies(z + 4 * i, 1, 0, HADAMARD);
    else EACH(i, 4) butterflies(z + 4 * i, 1, p->roots + 6 * (4 * block + i), FOURIER);
}

static void add_segment(const plan *p, count segment, vec *values, vec *sums) {
    const count rank = p->rank;
    const int32_t *bins = p->bins;
    if (p->kind == SPARSE) {
        const double *w = p->weights + segment * p->length * SPARSE_NONZEROS;
        bins += segment * p->length * SPARSE_NONZEROS;
        EACH(j, p->length) {
            const vec value = values[j];
            UNROLL EACH(t, SPARSE_NONZEROS) sums[*bins++] += value * *w++;
        }
        return;
    }
    complex_vec *z = (complex_vec *)values;
    transform(p, z, p->length / 2, 0);
    const double *w = p->weights + segment * rank * 4;
    for (count o = 0; o < rank; o++, w += 4) {
        complex_vec a = z[bins[2 * o]], b = z[bins[2 * o + 1]];
        sums[o] = sums[o] + a.re * w[0] + a.im * w[1] + b.re * w[2] + b.im * w[3];
    }
}

/* values = the signs times a squared exponential, in one pass that stays in registers. */
INLINE void signed_exponentials(const kernel *k, const int weighted, const vec *x, const double *b,
                                const double *signs, count length, vec *values) {
    for (count c = 0; c < length; c += BATCH) {
        vec v[BATCH];
        distance_block(k, weighted, x, 1, 1, b + c * k->dim, BATCH, v);
        exponentials(v, k->scale);
        UNROLL EACH(i, BATCH) values[c + i] = v[i] * signs[c + i];
    }
}

/* out[o * stride + i] += (K Omega)(a_i, o), where b and signs are in the plan's order.
 * Scratch: length + (dim + rank) * ROW_GROUPS vectors. */
void EXPORT(sketch_kernel)(const kernel *k, const plan *p, const double *a, count na, const double *b,
                           const double *signs, double *out, count stride, vec *scratch) {
    enum { ROW_GROUPS = 4, RUN = 256 }; /* the groups share each segment's trip from memory */
    const count dim = k->dim, rank = p->rank, length = p->length;
    const kernel plain = *k;
    const int is_exponential = !k->factors && !k->table && !k->damping;
    vec *values = scratch, *sums = values + length, *x = sums + rank * ROW_GROUPS;
    for (count i = 0; i < na; i += ROW_GROUPS * LANES) {
        count groups = least(ROW_GROUPS, (na - i + LANES - 1) / LANES);
        memset(sums, 0, sizeof(vec) * (size_t)(rank * groups));
        EACH(g, groups) transpose_points(a + (i + g * LANES) * dim, na - i - g * LANES, dim, 1, x + g * dim);
        EACH(segment, p->segments) EACH(g, groups) {
            const double *points = b + segment * length * dim, *own_signs = signs + segment * length;
            if (is_exponential && plain.weights)
                signed_exponentials(&plain, WEIGHTED, x + g * dim, points, own_signs, length, values);
            else if (is_exponential)
                signed_exponentials(&plain, PLAIN, x + g * dim, points, own_signs, length, values);
            else for (count j = 0; j < length; j += RUN) {
                count first = segment * length + j, run = least(RUN, length - j);
                EVALUATE(k, values + j, run, RUN,
                         for (count c = 0; c < run; c += BATCH)
                             distances(own, x + g * dim, 1, 1, b + (first + c) * dim, BATCH, v + c))
                UNROLL EACH(c, run) values[j + c] *= signs[first + c];
            }
            add_segment(p, segment, values, sums + g * rank);
        }
        EACH(g, groups) EACH(o, rank)
            add_lanes(out + o * stride + i + g * LANES, 1, sums[g * rank + o], na - i - g * LANES);
    }
}

/* The same for stored rows, `across` apart, whose entry j has place slots[j] in the plan's order.
 * Scratch: segments * length + rank vectors. */
void EXPORT(sketch_rows)(const plan *p, const double *rows, count na, count across, count n,
                         const int64_t *slots, const double *signs, double *out, count stride,
                         vec *scratch) {
    const count places = p->segments * p->length;
    vec *sums = scratch + places;
    for (count i = 0; i < na; i += LANES) {
        const count filled = least(LANES, na - i);
        memset(sums, 0, sizeof(vec) * (size_t)p->rank);
        EACH(j, n) scratch[slots[j]] = gather(rows + i * across + j, across, filled) * signs[j];
        for (count j = n; j < places; j++) scratch[slots[j]] = splat(0);
        EACH(segment, p->segments) add_segment(p, segment, scratch + segment * p->length, sums);
        EACH(o, p->rank) add_lanes(out + o * stride + i, 1, sums[o], filled);
    }
}
