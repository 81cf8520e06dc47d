/* Entries of a kernel: squared distances, then their profile. A tree of kernels is a sum of products
 * of such factors. */

typedef struct kernel {
    count dim;
    const double *weights; /* of each squared difference; NULL where all are 1 */
    double scale;          /* of their sum, giving u */
    const double *table;   /* polynomial pieces of the profile in u; NULL for 2^-u */
    double lowest, highest; /* the table's range */
    double damping;         /* of an oscillator, whose phase is √u; 0 for any other profile */
    count is_linear;        /* whether it is the weighted dot product itself, with no profile */
    count starts_term;      /* whether this factor begins a product, of the weight `multiple` */
    double multiple;
    count factors;          /* how many `factor` holds. With any, the fields but `dim` are unused */
    const struct kernel *factor;
} kernel;

enum { BATCH = 8, TILE = 32, GROUPS = TILE / LANES, PIECE_SHIFT = 48, PIECE_TERMS = 8 };

enum { PLAIN, WEIGHTED, DOT };

INLINE vec add_square(const kernel *k, const int weighted, count d, vec sum, vec a, vec b) {
    const vec difference = a - b;
    if (weighted == DOT) return sum + a * k->weights[d] * b;
    if (weighted) return sum + difference * k->weights[d] * difference;
    return sum + difference * difference;
}

/* Differences come before any scaling, so that a large common offset costs no accuracy.
 * x[d * stride + g] holds coordinate d of row group g; out[j * stride + g] is for column j. */
INLINE void distance_block(const kernel *k, const int weighted, const vec *x, const int stride,
                           const int groups, const double *y, const int columns, vec *out) {
    const count dim = k->dim;
    vec sum[BATCH] = {{0}};
    EACH(d, dim) UNROLL EACH(j, columns) UNROLL EACH(g, groups) {
        vec *s = &sum[j * groups + g];
        *s = add_square(k, weighted, d, *s, x[d * stride + g], splat(y[j * dim + d]));
    }
    UNROLL EACH(j, columns) UNROLL EACH(g, groups) out[j * stride + g] = sum[j * groups + g];
}

INLINE void distances(const kernel *k, const vec *x, const int stride, const int groups,
                      const double *y, const int columns, vec *out) {
    if (k->is_linear) distance_block(k, DOT, x, stride, groups, y, columns, out);
    else if (k->weights) distance_block(k, WEIGHTED, x, stride, groups, y, columns, out);
    else distance_block(k, PLAIN, x, stride, groups, y, columns, out);
}

/* 2^-u to 4e-16. It stops at 2^-400, so that later products never become slow subnormals. */
INLINE void exponentials(vec *v, double scale) {
    /* A Chebyshev fit of 2^f on [-1/2, 1/2], highest power first, exact at 0. */
    static const double terms[] = {
        0x1.e5e9f548e5725p-28, 0x1.b6571de2f2351p-24, 0x1.62bfe46117445p-20, 0x1.ffcb76789860fp-17,
        0x1.4309130378460p-13, 0x1.5d87fe908f88ap-10, 0x1.3b2ab6fba385fp-7, 0x1.c6b08d7044119p-5,
        0x1.ebfbdff82c590p-3, 0x1.62e42fefa39f7p-1, 1};
    const double integer_part = 0x1.8p52, farthest = 400 / scale;
    vec rest[BATCH], sum[BATCH];
    UNROLL EACH(i, BATCH) {
        vec u = vmin(v[i], splat(farthest)), whole = integer_part - u * scale;
        rest[i] = (integer_part - whole) - u * scale;
        v[i] = (vec)((bits)whole << 52);
        sum[i] = rest[i] * terms[0] + terms[1];
    }
    /* Left as a loop, so that the compiler keeps the independent sums interleaved. */
    _Pragma("GCC unroll 1") for (int t = 2; t < 11; t++)
        UNROLL EACH(i, BATCH) sum[i] = sum[i] * rest[i] + terms[t];
    UNROLL EACH(i, BATCH) v[i] = (vec)((bits)sum[i] + (bits)v[i]);
}

/* The leading bits of u pick a piece (16 per octave), and the others are its argument t. */
INLINE void locate(const kernel *k, vec *v, bits *piece) {
    vec u = vmin(vmax(*v * k->scale, splat(k->lowest)), splat(k->highest));
    *piece = (((bits)u - (bits)splat(k->lowest)) >> PIECE_SHIFT) * PIECE_TERMS;
    *v = (vec)(((bits)u & ((1ull << PIECE_SHIFT) - 1)) | (bits)splat(1)) - 1;
}

#ifdef X86
/* Terms i and i + 1 of two pieces. Gather instructions would be several times slower. */
INLINE __m256d term_pairs(const double *a, const double *b, int i) {
    return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(a + i)), _mm_loadu_pd(b + i), 1);
}

static void polynomials(const double *table, const uint64_t *piece, double *t, count size) {
    for (count i = 0; i < size; i += 4) {
        const double *a = table + piece[i], *b = table + piece[i + 1];
        const double *c = table + piece[i + 2], *d = table + piece[i + 3];
        __m256d x = _mm256_loadu_pd(t + i), square = x * x;
        __m256d ac = term_pairs(a, c, 6), square_ac = _mm256_unpacklo_pd(square, square);
        __m256d bd = term_pairs(b, d, 6), square_bd = _mm256_unpackhi_pd(square, square);
        UNROLL for (int term = 4; term >= 0; term -= 2) {
            ac = ac * square_ac + term_pairs(a, c, term);
            bd = bd * square_bd + term_pairs(b, d, term);
        }
        __m256d value = _mm256_unpacklo_pd(ac, bd) + x * _mm256_unpackhi_pd(ac, bd);
        _mm256_storeu_pd(t + i, _mm256_min_pd(value, _mm256_set1_pd(1)));
    }
}
#else
static void polynomials(const double *table, const uint64_t *piece, double *t, count size) {
    EACH(i, size) {
        double value = 0;
        UNROLL EACH(term, PIECE_TERMS) value = value * t[i] + table[piece[i] + 7 - term];
        t[i] = value < 1 ? value : 1;
    }
}
#endif

/* Squared distances to kernel values, in place. `size` is a multiple of BATCH. */
static void profile(const kernel *given, vec *v, count size) {
    const kernel k = *given;
    if (k.damping) {
        oscillations(k.damping, v, size);
        return;
    }
    if (!k.table) {
        for (count i = 0; i < size; i += BATCH) exponentials(v + i, k.scale);
        return;
    }
    for (count i = 0; i < size; i += 64) {
        uint64_t piece[64 * LANES];
        count some = least(64, size - i);
        EACH(j, some) locate(&k, v + i + j, (bits *)piece + j);
        polynomials(k.table, piece, (double *)(v + i), some * LANES);
    }
}

/* Takes the distances of factor f of a tree into its product `term`, and that into `sum` at the
 * product's end. */
static void combine(const kernel *k, count f, vec *v, vec *term, vec *sum, count size) {
    const kernel *own = k->factor + f;
    if (!own->is_linear) profile(own, v, size);
    const int ends_term = f + 1 == k->factors || own[1].starts_term;
    const double multiple = own->multiple;
    if (own->starts_term && ends_term) { /* a term of one factor needs no product */
        if (f) EACH(i, size) sum[i] += multiple * v[i];
        else EACH(i, size) sum[i] = multiple * v[i];
        return;
    }
    if (own->starts_term) EACH(i, size) term[i] = multiple * v[i];
    else EACH(i, size) term[i] *= v[i];
    if (!f) EACH(i, size) sum[i] = splat(0);
    if (ends_term) EACH(i, size) sum[i] += term[i];
}

/* out = the kernel's values, where the statement `find` puts in v the distances of the kernel `own`.
 * There are `size` of them, and at most `most`. */
#define EVALUATE(k, out, size, most, find) \
    if (!(k)->factors) { \
        const kernel *own = (k); \
        vec *v = (out); \
        find; \
        profile(own, v, (size)); \
    } else { \
        vec v[most], term[most]; \
        EACH(f, (k)->factors) { \
            const kernel *own = (k)->factor + f; \
            find; \
            combine((k), f, v, term, (out), (size)); \
        } \
    }

/* Up to `groups` * LANES points, with the lanes running along them. */
static void transpose_points(const double *points, count size, count dim, count groups, vec *x) {
    EACH(g, groups) {
        count first = least(g * LANES, size - 1);
        EACH(d, dim) x[d * groups + g] = gather(points + first * dim + d, dim, size - first);
    }
}

/* tile[j * TILE + i] = k(x_i, y_j) */
static void fill_tile(const kernel *k, const vec *x, const double *y, count columns, vec *tile) {
    enum { STEP = GROUPS < BATCH ? GROUPS : BATCH };
    EVALUATE(k, tile, columns * GROUPS, TILE * GROUPS,
             EACH(j, columns) for (int g = 0; g < GROUPS; g += STEP)
                 distances(own, x + g, GROUPS, STEP, y + j * k->dim, 1, v + j * GROUPS + g))
}

/* out[j * stride + i] = k(a_i, b_j). Scratch: TILE * dim doubles. */
void EXPORT(block)(const kernel *k, const double *a, count na, const double *b, count nb,
                   double *out, count stride, vec *scratch) {
    vec tile[TILE * GROUPS] __attribute__((aligned(64)));
    for (count j = 0; j < nb; j += TILE) for (count i = 0; i < na; i += TILE) {
        count rows = least(TILE, na - i), columns = least(TILE, nb - j);
        transpose_points(a + i * k->dim, rows, k->dim, GROUPS, scratch);
        fill_tile(k, scratch, b + j * k->dim, columns, tile);
        EACH(c, columns) memcpy(out + (j + c) * stride + i, tile + c * GROUPS, 8 * (size_t)rows);
    }
}
