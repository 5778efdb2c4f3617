/* The product of a matrix, laid out as sparsity.c says, with a vector.
 *
 * PETSc's own is compiled for no processor in particular, and leaves prefetching to the hardware.
 * Gather instructions are avoided: on AMD's processors they take twice as long as single loads.
 */

#define AHEAD 384 /* entries */

/* Loads are the bottleneck, so two indices share one. */
static inline pair two_products(const int32_t *indices, const double *values, const double *x)
{
  uint64_t both;
  __builtin_memcpy(&both, indices, sizeof both);
  const double low = x[(uint32_t)both], high = x[both >> 32];
  return *(const pair *)values *
         (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? (pair){low, high} : (pair){high, low});
}

static inline __attribute__((always_inline)) double
row_product(int64_t k, int64_t end, const int32_t *indices, const double *values, const double *x)
{
  pair even = {0}, odd = {0};
  for (; k + 4 <= end; k += 4) {
    __builtin_prefetch(values + k + AHEAD);
    even += two_products(indices + k, values + k, x);
    odd += two_products(indices + k + 2, values + k + 2, x);
  }
  __builtin_prefetch(indices + k + AHEAD);
  if (k + 2 <= end) even += two_products(indices + k, values + k, x), k += 2;
  even += odd;
  return even[0] + even[1] + (k < end ? values[k] * x[indices[k]] : 0);
}

/* `sum` plus the product of a row's entries in other ranks' columns. */
static inline __attribute__((always_inline)) double
with_ghosts(double sum, const int32_t *span, const int32_t *indices, const double *values,
            int64_t owned_columns, const double *ghosts)
{
  for (int32_t k = span[0]; k < span[1]; ++k) sum += values[k] * ghosts[indices[k] - owned_columns];
  return sum;
}

/* out = factor A x, or out += that. Column `owned_columns` is the first of `ghosts`. */
void product(int64_t rows, const int32_t *starts, const int32_t *indices, const double *values,
             const double *owned, int64_t owned_columns, const double *ghosts, double factor,
             int64_t add, double *out)
{
  for (int64_t row = 0; row < rows; ++row) {
    double sum = row_product(starts[row], starts[row + 1], indices, values, owned);
    sum = with_ghosts(sum, starts + rows + row, indices, values, owned_columns, ghosts);
    out[row] = add ? out[row] + factor * sum : factor * sum;
  }
}

/* A second layout, for meshes so regular that neighbouring rows have neighbouring columns.
 *
 * A slice is SLICE rows. Its entries lie on a few diagonals, each stored whole with its first
 * column, so the product needs no indexed loads. They are kept in single precision, since memory
 * is then the limit. A slice with no diagonals stays in rows.
 */
#define SLICE 8

/* With `columns` null, count slice s's diagonals into slice_starts[s + 1], or none where they would
 * hold over `padding` times its entries. Once those are summed, fill them.
 */
void find_diagonals(int64_t rows, const int32_t *starts, const int32_t *indices,
                    const double *values, int64_t owned_columns, double padding,
                    int64_t *slice_starts, int32_t *columns, float *diagonals)
{
  for (int64_t s = 0; s < rows / SLICE; ++s) {
    if (columns && slice_starts[s] == slice_starts[s + 1]) continue;
    const int32_t *begin = starts + s * SLICE, *end = begin + 1;
    int32_t next[SLICE];
    __builtin_memcpy(next, begin, sizeof next);
    for (int64_t count = 0;; ++count) {
      int32_t first = INT32_MAX;
      for (int lane = 0; lane < SLICE; ++lane)
        if (next[lane] < end[lane] && indices[next[lane]] - lane < first)
          first = indices[next[lane]] - lane;
      if (first == INT32_MAX && !columns) slice_starts[s + 1] = count;
      if (first < 0 || first > owned_columns - SLICE) break;
      if (count * SLICE > padding * (begin[SLICE] - begin[0])) break;
      if (columns) columns[slice_starts[s] + count] = first;
      for (int lane = 0; lane < SLICE; ++lane) {
        const int is_on = next[lane] < end[lane] && indices[next[lane]] - lane == first;
        if (columns)
          diagonals[(slice_starts[s] + count) * SLICE + lane] = is_on ? values[next[lane]] : 0;
        next[lane] += is_on;
      }
    }
  }
}

/* out = A x. */
void sliced_product(int64_t rows, const int32_t *starts, const int32_t *indices,
                    const double *values, const int64_t *slice_starts, const int32_t *columns,
                    const float *diagonals, int64_t owned_columns, const double *owned,
                    const double *ghosts, double *out)
{
  for (int64_t s = 0, row = 0; row < rows; ++s, row += SLICE) {
    const int64_t end = row + SLICE < rows ? row + SLICE : rows;
    if (slice_starts[s] < slice_starts[s + 1]) {
      quad sums[2] = {{0}};
      for (int64_t k = slice_starts[s]; k < slice_starts[s + 1]; ++k) {
        __builtin_prefetch(diagonals + k * SLICE + 2 * AHEAD);
        _Pragma("GCC unroll 2") for (int half = 0; half < 2; ++half) {
          const float *a = diagonals + k * SLICE + 4 * half;
          sums[half] += (quad){a[0], a[1], a[2], a[3]} * ((const quad *)(owned + columns[k]))[half];
        }
      }
      __builtin_memcpy(out + row, sums, sizeof sums);
    } else
      for (int64_t r = row; r < end; ++r)
        out[r] = row_product(starts[r], starts[r + 1], indices, values, owned);
    if (starts[rows + row] < starts[rows + end])
      for (int64_t r = row; r < end; ++r)
        out[r] = with_ghosts(out[r], starts + rows + r, indices, values, owned_columns, ghosts);
  }
}
