/* Recursions along sorted times, for a sum of Markov terms: see linalg/kalman.py.
 *
 * A term has one to three states, scaled so that their stationary covariance is its variance times
 * I. The process is hᵀx, the sum of each term's first state. Between rows, x moves to T x plus noise
 * of covariance Q. Each function takes a state from the rows before, and leaves the one after. */

typedef struct { double states, rate, damping, variance; } markov_term;

/* `size` is that of every term, or 0 if they differ. Where it and `terms` are constants, the
 * compiler unrolls all loops over states and keeps the states in registers. */
typedef struct { const markov_term *term; count terms, size, states; } markov_model;

enum { CHUNK = 64, ENTRIES = 9 }; /* rows whose transitions are made at once; entries in a term's */

INLINE count size_of(markov_model m, count t) { return m.size ? m.size : (count)m.term[t].states; }

/* `at` is the first state of term `t`. */
#define EACH_TERM(m, t, at) for (count t = 0, at = 0; t < (m).terms; at += size_of(m, t), t++)
#define EACH_STATE(i, n) _Pragma("GCC unroll 4") EACH(i, n)
/* Entry (i, j) of a term's T or Q, where `row` points at one row of a chunk. */
#define ENTRY(row, t, i, j) (row)[((t) * ENTRIES + 3 * (i) + (j)) * CHUNK]

/* Runs `call` for the `model` of these terms. Subnormal numbers are flushed meanwhile, since a
 * state that decays would linger among them. */
#define WITH_MODEL(term, terms, call) \
    count states = 0; \
    EACH(t, terms) states += (count)(term)[t].states; \
    const unsigned flags = flush_subnormals(); \
    if (states == 1) { const markov_model model = {term, 1, 1, 1}; call; } \
    else if (states == 2 && (terms) == 1) { const markov_model model = {term, 1, 2, 2}; call; } \
    else if (states == 3 && (terms) == 1) { const markov_model model = {term, 1, 3, 3}; call; } \
    else if (states == 4 && (terms) == 2 && (term)->states == 2) { \
        const markov_model model = {term, 2, 2, 4}; call; \
    } else { const markov_model model = {term, terms, 0, states}; call; } \
    restore_subnormals(flags);

/* T and Q / variance = I - T Tᵀ for the steps x. The 1 of that difference is cancelled by hand, so
 * that a short step has a small error. Only Q's upper triangle is set. */
INLINE void term_transition(const markov_term *term, vec x, vec t[3][3], vec q[3][3]) {
    vec lost;
    if (term->states == 1) {
        t[0][0] = decay(x, &lost);
        q[0][0] = lost * (1 + t[0][0]);
    } else if (term->states == 2) { /* Matérn 3/2 is the oscillator with a damping of 1 */
        const swing s = oscillate(term->damping, x);
        const vec damped = term->damping * s.sine;
        t[0][0] = s.cosine + damped, t[0][1] = s.sine;
        t[1][0] = -s.sine, t[1][1] = s.cosine - damped;
        q[0][0] = s.lost - 2 * damped * t[0][0];
        q[0][1] = 2 * damped * s.sine;
        q[1][1] = s.lost + 2 * damped * t[1][1];
    } else { /* Matérn 5/2: T = exp(-x) (I + x N + x² N² / 2), since the cube of N is zero */
        const double a = 0x1.279a74590331cp-1, b = 0x1.a20bd700c2c3ep0; /* √(1/3) and √(8/3) */
        const double n[3][3] = {{1, a, 0}, {-a, 1, b}, {0, -b, -2}};
        const double half_square[3][3] = {
            {1. / 3, a, a * b / 2}, {-a, -1, -b / 2}, {a * b / 2, b / 2, 2. / 3}};
        x = vmin(x, splat(MOST_DECAY));
        const vec left = decay(x, &lost);
        vec change[3][3];
        UNROLL EACH(i, 3) UNROLL EACH(j, 3) {
            change[i][j] = left * x * (n[i][j] + x * half_square[i][j]);
            t[i][j] = change[i][j];
            if (i == j) t[i][j] += left;
        }
        UNROLL EACH(i, 3) UNROLL for (count j = i; j < 3; j++) {
            q[i][j] = -left * (change[i][j] + change[j][i]);
            if (i == j) q[i][j] += lost * (1 + left);
            UNROLL EACH(k, 3) q[i][j] -= change[i][k] * change[j][k];
        }
    }
}

/* T, and Q unless `noises` is NULL, for up to CHUNK gaps. */
static void transitions(const markov_term *term, count terms, const double *gaps, count rows,
                        double *moves, double *noises) {
    EACH(t, terms) for (count r = 0; r < rows; r += LANES) {
        const markov_term own = term[t];
        const vec x = r + LANES <= rows ? *(const vec *)(gaps + r) : gather(gaps + r, 1, rows - r);
        vec move[3][3], noise[3][3];
        UNROLL EACH(i, 3) UNROLL EACH(j, 3) move[i][j] = noise[i][j] = splat(0);
        term_transition(&own, own.rate * x, move, noise);
        UNROLL EACH(i, 3) UNROLL EACH(j, 3) if (i < own.states && j < own.states) {
            *(vec *)&ENTRY(moves + r, t, i, j) = move[i][j];
            if (noises && i <= j) *(vec *)&ENTRY(noises + r, t, i, j) = own.variance * noise[i][j];
        }
    }
}

/* x = T x or Tᵀx, for a state whose entries are `stride` apart. */
INLINE void advance(markov_model m, const double *moves, int transposed, double *x, count stride) {
    _Pragma("GCC unroll 2") EACH_TERM(m, t, at) {
        const count size = size_of(m, t);
        double old[3] = {0};
        UNROLL EACH(j, 3) if (j < size) old[j] = x[(at + j) * stride];
        UNROLL EACH(i, 3) if (i < size) {
            double sum = old[0] * (transposed ? ENTRY(moves, t, 0, i) : ENTRY(moves, t, i, 0));
            UNROLL for (count j = 1; j < 3; j++) if (j < size)
                sum += old[j] * (transposed ? ENTRY(moves, t, j, i) : ENTRY(moves, t, i, j));
            x[(at + i) * stride] = sum;
        }
    }
}

/* p = T p Tᵀ or Tᵀ p T */
INLINE void advance_square(markov_model m, const double *moves, int transposed, double *p) {
    EACH_STATE(j, m.states) advance(m, moves, transposed, p + j, m.states);
    EACH_STATE(i, m.states) advance(m, moves, transposed, p + i * m.states, 1);
}

/* hᵀx */
INLINE double observed(markov_model m, const double *x, count stride) {
    double sum = x[0];
    _Pragma("GCC unroll 2") EACH_TERM(m, t, at) if (t) sum += x[at * stride];
    return sum;
}

/* x += h value */
INLINE void add_observed(markov_model m, double *x, count stride, double value) {
    _Pragma("GCC unroll 2") EACH_TERM(m, t, at) x[at * stride] += value;
}

INLINE double inner(count size, const double *a, const double *b, count stride) {
    double sum = a[0] * b[0];
    EACH_STATE(i, size) if (i) sum += a[i] * b[i * stride];
    return sum;
}

INLINE void copy_state(double *to, const double *from, count size) {
    _Pragma("GCC unroll 16") EACH(i, size) to[i] = from[i];
}

INLINE double larger(double a, double b) { return a > b ? a : b; }

INLINE void filter(markov_model m, const double *gaps, const double *noise, count n, double *state,
                   double *gains, double *pivots, double *sizes, double *covariances,
                   double *moves) {
    const count d = m.states;
    double p[d * d], g[d], size[d], *noises = moves + m.terms * ENTRIES * CHUNK;
    copy_state(p, state, d * d);
    for (count first = 0; first < n; first += CHUNK) {
        const count rows = least(CHUNK, n - first);
        transitions(m.term, m.terms, gaps + first, rows, moves, noises);
        EACH_STATE(i, d) size[i] = 0;
        EACH(r, rows) {
            const count row = first + r;
            advance_square(m, moves + r, 0, p);
            _Pragma("GCC unroll 2") EACH_TERM(m, t, at) {
                const count last = size_of(m, t) - 1;
                UNROLL EACH(i, 3) if (i <= last) {
                    UNROLL EACH(j, 3) if (i <= j && j <= last)
                        p[(at + i) * d + at + j] += ENTRY(noises + r, t, i, j);
                    size[at + i] = larger(
                        p[(at + i) * (d + 1)] + ENTRY(noises + r, t, last, last), size[at + i]);
                }
            }
            EACH_STATE(i, d) EACH_STATE(j, i) p[i * d + j] = p[j * d + i];
            EACH_STATE(i, d) g[i] = observed(m, p + i * d, 1);
            const double precision = 1 / (pivots[row] = observed(m, g, 1) + noise[row]);
            EACH_STATE(i, d) {
                gains[row * d + i] = g[i] * precision;
                EACH_STATE(j, d) p[i * d + j] -= g[i] * g[j] * precision;
            }
            if (covariances) copy_state(covariances + row * d, g, d);
        }
        copy_state(sizes + first / CHUNK * d, size, d);
    }
    copy_state(state, p, d * d);
}

/* The Kalman filter, whose state is the covariance P of x given the rows so far. It gives each
 * row's gain and pivot, and P h unless `covariances` is NULL. For each chunk and state, `sizes` is
 * the largest variance that was rounded. Scratch: 2 ENTRIES CHUNK doubles for each term. */
void EXPORT(filter)(const markov_term *term, count terms, const double *gaps, const double *noise,
                    count n, double *state, double *gains, double *pivots, double *sizes,
                    double *covariances, double *scratch) {
    WITH_MODEL(term, terms,
               filter(model, gaps, noise, n, state, gains, pivots, sizes, covariances, scratch))
}

INLINE void smooth(markov_model m, const double *gaps, const double *gains, const double *pivots,
                   count n, double *state, double *sums, double *diagonal, double *couplings,
                   const double *covariances, double *variances, double *moves) {
    const count d = m.states;
    double info[d * d], k[d], u[d], sum[d];
    copy_state(info, state, d * d);
    for (count first = (n + CHUNK - 1) / CHUNK * CHUNK - CHUNK; first >= 0; first -= CHUNK) {
        const count rows = least(CHUNK, n - first);
        transitions(m.term, m.terms, gaps + first, rows, moves, 0);
        EACH_STATE(i, d) sum[i] = 0;
        for (count r = rows - 1; r >= 0; r--) {
            const count row = first + r;
            const double precision = 1 / pivots[row];
            copy_state(k, gains + row * d, d);
            EACH_STATE(i, d) u[i] = inner(d, k, info + i * d, 1), sum[i] += info[i * (d + 1)];
            if (diagonal) {
                diagonal[row] = precision + inner(d, k, u, 1);
                copy_state(couplings + row * d, u, d);
                add_observed(m, couplings + row * d, 1, -diagonal[row]);
            }
            /* One side at a time, so that the second damps the rounding of the first. */
            EACH_STATE(i, d) add_observed(m, info + i * d, 1, -u[i]);
            EACH_STATE(j, d) u[j] = inner(d, k, info + j, d);
            add_observed(m, u, 1, -precision);
            EACH_STATE(j, d) add_observed(m, info + j, d, -u[j]);
            EACH_STATE(i, d) {
                sum[i] += info[i * (d + 1)];
                EACH_STATE(j, i) info[i * d + j] = info[j * d + i] =
                    (info[i * d + j] + info[j * d + i]) / 2;
            }
            if (variances) {
                const double *g = covariances + row * d;
                EACH_STATE(i, d) u[i] = inner(d, g, info + i * d, 1);
                variances[row] = observed(m, g, 1) - inner(d, g, u, 1);
            }
            advance_square(m, moves + r, 1, info);
        }
        copy_state(sums + first / CHUNK * d, sum, d);
    }
    copy_state(state, info, d * d);
}

/* The Bryson-Frazier smoother, backwards. Its state is the information N that later rows hold on
 * the error of the filter's x, and `sums` adds up N's diagonal in each chunk. Unless they are NULL,
 * it gives the `diagonal` of the inverse with the `couplings` that generate the rest of it, and the
 * process's `variances` given all rows. Scratch: as for the filter. */
void EXPORT(smooth)(const markov_term *term, count terms, const double *gaps, const double *gains,
                    const double *pivots, count n, double *state, double *sums, double *diagonal,
                    double *couplings, const double *covariances, double *variances,
                    double *scratch) {
    WITH_MODEL(term, terms,
               smooth(model, gaps, gains, pivots, n, state, sums, diagonal, couplings, covariances,
                      variances, scratch))
}

/* Rows of `in` and `out` are `columns` apart, and those of `gains` are `step` apart. */
typedef struct {
    const double *gains, *in, *sizes;
    double *out, *tallies;
    count step, columns;
} sweep_arrays;

INLINE void sweep_down(markov_model m, const int solves, const double *moves, count first,
                       count rows, sweep_arrays a, count column, double *x) {
    double peak = a.tallies[2 * column];
    EACH(r, rows) {
        const count place = (first + r) * a.columns + column;
        advance(m, moves + r, 0, x, 1);
        const double predicted = observed(m, x, 1), given = a.in[place];
        const double drive = solves ? given - predicted : given;
        a.out[place] = solves ? drive : predicted;
        double size = __builtin_fabs(given);
        EACH_STATE(i, m.states) {
            x[i] += a.gains[(first + r) * a.step + i] * drive;
            size += __builtin_fabs(x[i]);
        }
        peak = larger(size, peak);
    }
    a.tallies[2 * column] = peak;
}

INLINE void sweep_up(markov_model m, const int solves, const double *moves, count first, count rows,
                     sweep_arrays a, count column, double *x) {
    double lengths = 0, squares = 0;
    const double *size = solves ? a.sizes + first / CHUNK * m.states : 0;
    for (count r = rows - 1; r >= 0; r--) {
        const count place = (first + r) * a.columns + column;
        const double later = inner(m.states, a.gains + (first + r) * a.step, x, 1);
        const double drive = solves ? a.in[place] - later : a.in[place];
        a.out[place] = solves ? drive : later;
        if (solves) {
            double length = __builtin_fabs(drive), square = 0;
            EACH_STATE(i, m.states) length += __builtin_fabs(x[i]), square += size[i] * x[i] * x[i];
            lengths += length, squares += square + observed(m, size, 1) * drive * drive;
        }
        add_observed(m, x, 1, drive);
        advance(m, moves + r, 1, x, 1);
    }
    a.tallies[2 * column] += lengths, a.tallies[2 * column + 1] += squares;
}

INLINE void sweep(markov_model m, const double *gaps, count n, count transposed, count solves,
                  sweep_arrays a, double *state, double *moves) {
    const count chunks = (n + CHUNK - 1) / CHUNK;
    double x[m.states];
    EACH(c, 2 * a.columns) a.tallies[c] = 0;
    EACH(chunk, chunks) {
        const count first = (transposed ? chunks - 1 - chunk : chunk) * CHUNK;
        const count rows = least(CHUNK, n - first);
        transitions(m.term, m.terms, gaps + first, rows, moves, 0);
        EACH(c, a.columns) {
            copy_state(x, state + c * m.states, m.states);
            if (transposed && solves) sweep_up(m, 1, moves, first, rows, a, c, x);
            else if (transposed) sweep_up(m, 0, moves, first, rows, a, c, x);
            else if (solves) sweep_down(m, 1, moves, first, rows, a, c, x);
            else sweep_down(m, 0, moves, first, rows, a, c, x);
            copy_state(state + c * m.states, x, m.states);
        }
    }
}

/* Solves with the unit triangle L that the gains generate, or multiplies by L - I; or the same with
 * Lᵀ. There is a state for each column. A solve leaves two `tallies` for each, which size its
 * rounding. Downwards the first is the largest value met. Upwards they are the sum of the states'
 * lengths, and that of their squares weighted by the filter's `sizes`. Scratch: as for the filter. */
void EXPORT(sweep)(const markov_term *term, count terms, const double *gaps, count n,
                   count transposed, count solves, const double *gains, count step,
                   const double *sizes, count columns, const double *in, double *out,
                   double *tallies, double *state, double *scratch) {
    const sweep_arrays arrays = {gains, in, sizes, out, tallies, step, columns};
    WITH_MODEL(term, terms, sweep(model, gaps, n, transposed, solves, arrays, state, scratch))
}

INLINE void trace(markov_model m, const markov_term *other, const double *gaps, const double *gains,
                  const double *diagonal, const double *couplings, count n, double *state,
                  double *total, double *moves) {
    const count d = m.states;
    const markov_model theirs = {other, 1, 3, 3}; /* states that it lacks stay zero */
    double x[3 * d], *their_moves = moves + m.terms * ENTRIES * CHUNK;
    copy_state(x, state, 3 * d);
    *total = 0;
    for (count first = 0; first < n; first += CHUNK) {
        const count rows = least(CHUNK, n - first);
        transitions(m.term, m.terms, gaps + first, rows, moves, 0);
        transitions(other, 1, gaps + first, rows, their_moves, 0);
        double sum = 0;
        EACH(r, rows) {
            const count row = first + r;
            UNROLL EACH(j, 3) advance(m, moves + r, 0, x + j * d, 1);
            EACH_STATE(i, d) advance(theirs, their_moves + r, 0, x + i, d);
            sum += diagonal[row] + 2 * inner(d, couplings + row * d, x, 1);
            UNROLL EACH(j, 3) {
                const double drive = (j == 0) - observed(m, x + j * d, 1);
                EACH_STATE(i, d) x[j * d + i] += gains[row * d + i] * drive;
            }
        }
        *total += sum;
    }
    copy_state(state, x, 3 * d);
}

/* These rows' part of the trace of the inverse times the correlations of one `other` term. Both
 * matrices follow recursions, and so does the sum of their entries' products. Scratch: as for the
 * filter, and zero. */
void EXPORT(trace)(const markov_term *term, count terms, const markov_term *other,
                   const double *gaps, const double *gains, const double *diagonal,
                   const double *couplings, count n, double *state, double *total,
                   double *scratch) {
    WITH_MODEL(term, terms,
               trace(model, other, gaps, gains, diagonal, couplings, n, state, total, scratch))
}
