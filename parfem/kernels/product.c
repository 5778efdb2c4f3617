/* The product of a matrix, laid out as sparsity.c says, with a vector.
 *
 * PETSc's own is compiled for no processor in particular, and leaves prefetching to the hardware.
 */
#include <stdint.h>

#define AHEAD 384 /* entries */

#if defined(__AVX512F__) && defined(__AVX512VL__) && !defined(__clang__)
/* The built-ins behind immintrin.h, which takes longer to read than all else takes to compile. */
typedef double v8 __attribute__((vector_size(64)));
typedef int i8 __attribute__((vector_size(32)));

static inline double row_product(int64_t k, int64_t end, const int32_t *indices,
                                 const double *values, const double *x)
{
  const v8 zero = {0};
  v8 sum = zero;
  for (; k < end; k += 8) {
    __builtin_prefetch(values + k + AHEAD);
    __builtin_prefetch(indices + k + AHEAD);
    const unsigned char used = end - k >= 8 ? 255 : (1 << (end - k)) - 1;
    const i8 columns = __builtin_ia32_loaddqusi256_mask(indices + k, (i8){0}, used);
    sum += __builtin_ia32_loadupd512_mask(values + k, zero, used) *
           __builtin_ia32_gathersiv8df(zero, x, columns, used, 8);
  }
  sum += __builtin_shuffle(sum, (__attribute__((vector_size(64))) int64_t){4, 5, 6, 7, 0, 1, 2, 3});
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}
#else
static inline double row_product(int64_t k, int64_t end, const int32_t *indices,
                                 const double *values, const double *x)
{
  double sums[4] = {0};
  for (; k + 4 <= end; k += 4) {
    __builtin_prefetch(values + k + AHEAD);
    __builtin_prefetch(indices + k + AHEAD);
    for (int lane = 0; lane < 4; ++lane) sums[lane] += values[k + lane] * x[indices[k + lane]];
  }
  for (; k < end; ++k) sums[0] += values[k] * x[indices[k]];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}
#endif

/* out = factor A x, or out += that. Column `owned_columns` is the first of `ghosts`. */
void product(int64_t rows, const int32_t *starts, const int32_t *indices, const double *values,
             const double *owned, int64_t owned_columns, const double *ghosts, double factor,
             int64_t add, double *out)
{
  for (int64_t row = 0; row < rows; ++row) {
    double sum = row_product(starts[row], starts[row + 1], indices, values, owned);
    for (int32_t k = starts[rows + row]; k < starts[rows + row + 1]; ++k)
      sum += values[k] * ghosts[indices[k] - owned_columns];
    out[row] = add ? out[row] + factor * sum : factor * sum;
  }
}
