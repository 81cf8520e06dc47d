/* Solves and products with a sparse Cholesky factor L that is held by supernodes, for LANES columns
 * at once. Supernode k has the columns firsts[k] to firsts[k + 1] of L. Its rows, which begin with
 * those of its own columns, are listed from rows[row_starts[k]] on. Its values lie by columns, from
 * values[value_starts[k]] on. */

enum { SOLVE_DOWN, SOLVE_UP, MULTIPLY };

INLINE void solve_down(const double *block, count width, count height, vec *x) {
    EACH(j, width) {
        const double *column = block + j * height;
        const vec solved = x[j] / column[j];
        x[j] = solved;
        for (count i = j + 1; i < height; i++) x[i] -= column[i] * solved;
    }
}

INLINE void solve_up(const double *block, count width, count height, vec *x) {
    for (count j = width - 1; j >= 0; j--) {
        const double *column = block + j * height;
        vec sum[4] = {{0}};
        count i = j + 1;
        for (; i + 4 <= height; i += 4) UNROLL EACH(part, 4) sum[part] += column[i + part] * x[i + part];
        for (; i < height; i++) sum[0] += column[i] * x[i];
        x[j] = (x[j] - ((sum[0] + sum[1]) + (sum[2] + sum[3]))) / column[j];
    }
}

INLINE void multiply_down(const double *block, count width, count height, vec *x) {
    for (count j = width - 1; j >= 0; j--) {
        const double *column = block + j * height;
        const vec given = x[j];
        x[j] = column[j] * given;
        for (count i = j + 1; i < height; i++) x[i] += column[i] * given;
    }
}

/* Overwrites v with L⁻¹v, L⁻ᵀv or L v. Scratch: a vector for each row of the tallest supernode. */
void EXPORT(supernodal)(count supernodes, const count *firsts, const count *row_starts,
                        const count *value_starts, const count *rows, const double *values,
                        count task, vec *v, vec *scratch) {
    EACH(step, supernodes) {
        const count k = task == SOLVE_DOWN ? step : supernodes - 1 - step;
        const count width = firsts[k + 1] - firsts[k], height = row_starts[k + 1] - row_starts[k];
        const count *own = rows + row_starts[k];
        const double *block = values + value_starts[k];
        EACH(i, height) scratch[i] = v[own[i]];
        if (task == SOLVE_DOWN) solve_down(block, width, height, scratch);
        else if (task == SOLVE_UP) solve_up(block, width, height, scratch);
        else multiply_down(block, width, height, scratch);
        EACH(i, task == SOLVE_UP ? width : height) v[own[i]] = scratch[i];
    }
}
