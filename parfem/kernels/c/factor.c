/* ILU(0) of a rank's own rows and columns, in the square blocks of the unknowns at each node.
 *
 * Blocks are stored by columns. The factors are L, with a unit diagonal, and D U, where U has one
 * too and D is kept inverted.
 */
#include <stdint.h>

#define MOST 4 /* rows in a block */
#define EACH(i, size) _Pragma("GCC unroll 4") for (int i = 0; i < size; ++i)

/* Copy a matrix, laid out as sparsity.c says, into blocks; `whole` is cleared if it has none. */
void to_blocks(int64_t nodes, int64_t size, const int32_t *starts, const int32_t *indices,
               const double *values, int32_t *columns, double *blocks, int64_t *whole)
{
  for (int64_t node = 0; node < nodes; ++node) {
    const int64_t begin = starts[node * size], length = starts[node * size + 1] - begin;
    for (int64_t i = 0; i < size; ++i)
      *whole &= length % size == 0 && starts[node * size + i + 1] == begin + (i + 1) * length;
    for (int64_t k = 0; k < length && *whole; k += size) {
      const int64_t block = (begin / size + k) / size;
      columns[block] = indices[begin + k] / size;
      for (int64_t j = 0; j < size; ++j)
        for (int64_t i = 0; i < size; ++i) {
          *whole &= indices[begin + i * length + k + j] == columns[block] * size + j;
          blocks[(block * size + j) * size + i] = values[begin + i * length + k + j];
        }
    }
  }
}

/* out = a b; it may be either of them. */
static void times(int size, const double *a, const double *b, double *out)
{
  double sums[MOST * MOST] = {0};
  EACH(j, size) EACH(k, size) EACH(i, size) sums[j * size + i] += a[k * size + i] * b[j * size + k];
  for (int k = 0; k < size * size; ++k) out[k] = sums[k];
}

static void invert(int size, double *a)
{
  for (int k = 0; k < size; ++k) {
    const double pivot = 1 / a[k * size + k];
    a[k * size + k] = 1;
    for (int j = 0; j < size; ++j) a[j * size + k] *= pivot;
    for (int i = 0; i < size; ++i) {
      if (i == k) continue;
      const double factor = a[k * size + i];
      a[k * size + i] = 0;
      for (int j = 0; j < size; ++j) a[j * size + i] -= factor * a[j * size + k];
    }
  }
}

/* Factorise in place. A zero pivot leaves infinities, on which the Krylov method stops. */
void factorise(int64_t nodes, int64_t size, const int32_t *starts, const int32_t *columns,
               const int32_t *diagonal, double *blocks)
{
  const int64_t area = size * size;
  double fill[MOST * MOST];
  for (int64_t node = 0; node < nodes; ++node) {
    for (int64_t k = starts[node]; k < diagonal[node]; ++k) {
      const int64_t above = columns[k];
      for (int64_t from = diagonal[above] + 1, to = k; from < starts[above + 1]; ++from) {
        while (to + 1 < starts[node + 1] && columns[to] < columns[from]) ++to;
        if (columns[to] != columns[from]) continue;
        times(size, blocks + k * area, blocks + from * area, fill);
        for (int m = 0; m < area; ++m) blocks[to * area + m] -= fill[m];
      }
      times(size, blocks + k * area, blocks + diagonal[above] * area, blocks + k * area);
    }
    invert(size, blocks + diagonal[node] * area);
    for (int64_t k = diagonal[node] + 1; k < starts[node + 1]; ++k)
      times(size, blocks + diagonal[node] * area, blocks + k * area, blocks + k * area);
  }
}

/* The nearest node comes last in each sum, since the one before has only just written it. */
#define SUBSTITUTE(size, width)                                                                    \
  typedef double wide __attribute__((vector_size(8 * width)));                                     \
  typedef float narrow __attribute__((vector_size(4 * width), aligned(4), may_alias));             \
  for (int64_t node = 0; node < nodes; ++node) {                                                   \
    wide sum = {0};                                                                                \
    EACH(i, size) sum[i] = right[node * size + i];                                                 \
    for (int64_t k = starts[node]; k < diagonal[node]; ++k) sum -= BLOCK_TIMES(size, k);           \
    EACH(i, size) x[node * size + i] = sum[i];                                                     \
  }                                                                                                \
  for (int64_t node = nodes - 1; node >= 0; --node) {                                              \
    wide sum = BLOCK_TIMES(size, (int64_t)diagonal[node]);                                         \
    for (int64_t k = starts[node + 1] - 1; k > diagonal[node]; --k) sum -= BLOCK_TIMES(size, k);   \
    EACH(i, size) x[node * size + i] = sum[i];                                                     \
  }
#define BLOCK_TIMES(size, k)                                                                       \
  ({                                                                                               \
    wide total = {0};                                                                              \
    EACH(j, size)                                                                                  \
    total += __builtin_convertvector(*(const narrow *)(factors + (k * size + j) * size), wide) *   \
             x[(int64_t)columns[k] * size + j];                                                    \
    total;                                                                                         \
  })

/* Solve with the factors, which have been rounded to single precision and have one spare entry. */
void substitute(int64_t nodes, int64_t size, const int32_t *starts, const int32_t *columns,
                const int32_t *diagonal, const float *factors, const double *right, double *x)
{
  if (size == 2) {
    SUBSTITUTE(2, 2)
  } else if (size == 3) {
    SUBSTITUTE(3, 4)
  } else {
    SUBSTITUTE(4, 4)
  }
}
