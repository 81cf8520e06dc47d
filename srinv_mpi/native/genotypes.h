/* Products with genotype calls, which stay packed in two bits each: 0, 1, 2, or 3 if missing.
 *
 * A word holds one variant's calls of 32 samples. The words lie in strips of 256 variants, as
 * words[strip][group of 32 samples][variant]. Four calls are a number below 81, so the sum of their
 * multiples of four vectors is one look-up in a table. Eight tables fit in the first-level cache.
 *
 * Look-ups take a missing call as 0. Those are also listed, for each square of 256 variants and 256
 * samples, as variant << 8 | sample, and their `fill` values are added from that list. */

enum { STRIP = 256, WORD = 32, TABLES = 8, CODES = 81 };

#define BYTES_OF(x) (0x0101010101010101 * (x))

INLINE bits without_missing(const uint64_t *words) {
    const bits calls = *(const bits *)words, missing = calls & calls >> 1 & BYTES_OF(0x55);
    return calls ^ (missing | missing << 1);
}

/* Table t takes the vectors v[t * apart + d * within] for its digits d. A call of 2 counts `two`. */
INLINE void tabulate(const vec *v, count apart, count within, double two, vec *tables) {
    EACH(t, TABLES) {
        vec pairs[2][9];
        UNROLL EACH(half, 2) {
            const vec a = v[t * apart + 2 * half * within], b = v[t * apart + (2 * half + 1) * within];
            const vec of_a[3] = {{0}, a, two * a}, of_b[3] = {{0}, b, two * b};
            UNROLL EACH(i, 9) pairs[half][i] = of_a[i % 3] + of_b[i / 3];
        }
        EACH(i, 9) UNROLL EACH(j, 9) tables[t * CODES + 9 * i + j] = pairs[0][j] + pairs[1][i];
    }
}

/* Numbers are widened to 16 bits and multiplied by 8 beforehand, in vectors, so that an address can
 * take them as they are. They are then read four at a time, since loads are what limits the speed. */
typedef uint64_t numbers __attribute__((may_alias));

INLINE void widen(bits codes, bits *even, bits *odd) {
    *even = (codes & 0x00ff00ff00ff00ff) << 3;
    *odd = (codes & 0xff00ff00ff00ff00) >> 5;
}

INLINE vec entry(const vec *table, uint64_t four, const int which) {
    return *(const vec *)((const char *)table + (four >> 16 * which & 0xffff) * LANES);
}

/* The sum of an entry from every other table. */
INLINE vec four_entries(const vec *tables, uint64_t four) {
    return (entry(tables, four, 0) + entry(tables + 2 * CODES, four, 1)) +
           (entry(tables + 4 * CODES, four, 2) + entry(tables + 6 * CODES, four, 3));
}

INLINE void prefetch_words(const uint64_t *words, const int number) {
    UNROLL EACH(line, number / 8) __builtin_prefetch(words + 8 * line);
}

/* out[variant] += the sum of its calls times v[sample]. `starts` has the beginning of each square's
 * part of `missing`. Scratch: the tables. */
void EXPORT(sum_over_samples)(const uint64_t *words, count strips, count squares,
                              const uint16_t *missing, const count *starts, const double *fill,
                              const vec *v, vec *out, vec *tables) {
    const count groups = squares * (STRIP / WORD);
    bits codes[2 * STRIP / LANES] __attribute__((aligned(64)));
    EACH(group, groups) {
        tabulate(v + group * WORD, 4, 1, 2, tables);
        EACH(strip, strips) {
            const uint64_t *own = words + (strip * groups + group) * STRIP;
            const uint64_t *next = strip + 1 < strips ? own + groups * STRIP : words + (group + 1) * STRIP;
            EACH(i, STRIP / LANES) {
                bits code = without_missing(own + i * LANES);
                code -= code >> 2 & BYTES_OF(0x33); /* from base 4 to base 3, in two steps */
                const bits high = code >> 4 & BYTES_OF(0x0f);
                widen(code + high - (high << 3), codes + i, codes + STRIP / LANES + i);
            }
            for (count i = 0; i < STRIP; i += 8) {
                prefetch_words(next + i, 8);
                UNROLL EACH(j, 8)
                    out[strip * STRIP + i + j] += four_entries(tables, ((const numbers *)codes)[i + j]) +
                                                  four_entries(tables + CODES, ((const numbers *)codes)[STRIP + i + j]);
            }
        }
    }
    EACH(strip, strips) {
        vec *sums = tables;
        EACH(i, STRIP) sums[i] = (vec){0};
        EACH(square, squares) {
            const count *ends = starts + strip * squares + square;
            for (count at = ends[0], end = ends[1]; at < end; at++)
                sums[missing[at] >> 8] += v[square * STRIP + (missing[at] & 255)];
        }
        EACH(i, STRIP) out[strip * STRIP + i] += fill[strip * STRIP + i] * sums[i];
    }
}

/* From 32 variants' words. Table t takes the variants t, t + 8, t + 16 and t + 24, and its number
 * for sample s is part s / 8 of the word codes[s % 8][t]. */
INLINE void turn_calls(const uint64_t *words, bits *codes) {
    UNROLL EACH(part, TABLES / LANES) {
        bits calls[4];
        UNROLL EACH(d, 4) calls[d] = without_missing(words + d * TABLES + part * LANES);
        UNROLL EACH(odd, 2) {
            bits pairs[2];
            UNROLL EACH(half, 2) {
                const bits high = calls[2 * half + 1] >> 2 * odd & BYTES_OF(0x33);
                pairs[half] = (calls[2 * half] >> 2 * odd & BYTES_OF(0x33)) + high + (high << 1);
            }
            UNROLL EACH(upper, 2) {
                const bits high = pairs[1] >> 4 * upper & BYTES_OF(0x0f);
                bits *own = codes + (2 * upper + odd) * (TABLES / LANES) + part;
                widen((pairs[0] >> 4 * upper & BYTES_OF(0x0f)) + high + (high << 3), own, own + WORD / LANES);
            }
        }
    }
}

/* For the squares of samples from `first` to `stop`: out[sample] += the sum of its calls times
 * v[variant], where a call of 2 counts `two`. Scratch: the tables. */
void EXPORT(sum_over_variants)(const uint64_t *words, count strips, count squares,
                               const uint16_t *missing, const count *starts, const double *fill,
                               const vec *v, vec *out, count first, count stop, double two,
                               vec *tables) {
    const count groups = squares * (STRIP / WORD), begin = first * (STRIP / WORD), end = stop * (STRIP / WORD);
    bits codes[2 * STRIP / LANES] __attribute__((aligned(64)));
    EACH(strip, strips) {
        for (count variant = 0; variant < STRIP; variant += WORD) {
            const uint64_t *own = words + strip * groups * STRIP + variant;
            tabulate(v + strip * STRIP + variant, 1, TABLES, two, tables);
            for (count group = begin; group < end; group += STRIP / WORD) {
                EACH(g, STRIP / WORD) turn_calls(own + (group + g) * STRIP, codes + g * (2 * WORD / LANES));
                const count next = group + STRIP / WORD < end ? (group + STRIP / WORD) * STRIP : begin * STRIP + WORD;
                EACH(g, STRIP / WORD) {
                    prefetch_words(own + next + g * STRIP, WORD);
                    EACH(s, 8) {
                        const numbers *own_codes = (const numbers *)codes + 2 * g * WORD + s * TABLES;
                        vec *to = out + (group + g) * WORD + s, sums[4];
                        UNROLL EACH(part, 4) sums[part] = to[8 * part];
                        UNROLL EACH(t, TABLES) UNROLL EACH(part, 4) sums[part] += entry(tables + t * CODES, own_codes[t], part);
                        UNROLL EACH(part, 4) to[8 * part] = sums[part];
                    }
                }
            }
        }
        vec *filled = tables;
        EACH(i, STRIP) filled[i] = fill[strip * STRIP + i] * v[strip * STRIP + i];
        for (count square = first; square < stop; square++) {
            const count *ends = starts + strip * squares + square;
            for (count at = ends[0], last = ends[1]; at < last; at++)
                out[square * STRIP + (missing[at] & 255)] += filled[missing[at] >> 8];
        }
    }
}
