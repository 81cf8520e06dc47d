/* The count of nonzeros in a sparse Cholesky factor, before any of them is computed. */
#include <stdint.h>

/* Row k of the factor has a nonzero in each column on the paths of the elimination tree that lead
 * from the nonzeros of the matrix's row k up to k. `counts` gets those below each column's diagonal,
 * and the work ends once they are over `most` in all. Scratch: 2 n integers, of which the first n
 * become that tree's parents. */
void srinv_count_fill(int64_t n, const int64_t *starts, const int64_t *columns, int64_t most,
                      int64_t *counts, int64_t *scratch) {
    int64_t *parent = scratch, *last_row = scratch + n;
    for (int64_t k = 0; k < n && most >= 0; k++) {
        parent[k] = last_row[k] = k;
        for (int64_t entry = starts[k]; entry < starts[k + 1]; entry++)
            for (int64_t j = columns[entry]; j < k && last_row[j] != k; j = parent[j]) {
                if (parent[j] == j) parent[j] = k;
                last_row[j] = k, counts[j]++, most--;
            }
    }
}
