/* The backward differences of a sequence of vectors, and their products, in one pass. */

#define RUN 256 /* entries of each vector that are worked on while they are in cache */

/* The rows of `differences` are padded with zeros to a multiple of RUN, as is the next `member`.
 * They become those of that member, and their products are added to the lower triangle.
 */
void next_differences(int64_t count, int64_t size, const double *member, double *differences,
                      double *products)
{
  for (int64_t first = 0; first < size; first += RUN) {
    quad run[count][RUN / 4];
    __builtin_memcpy(run[0], member + first, sizeof run[0]);
    for (int64_t i = 0; i < count; ++i) {
      quad *row = (quad *)(differences + i * size + first);
      if (i + 1 < count)
        for (int k = 0; k < RUN / 4; ++k) run[i + 1][k] = run[i][k] - row[k];
      for (int k = 0; k < RUN / 4; ++k) row[k] = run[i][k];
      for (int64_t j = 0; j <= i; ++j) {
        quad sums[4] = {{0}};
        for (int k = 0; k < RUN / 4; k += 4)
          _Pragma("GCC unroll 4") for (int m = 0; m < 4; ++m) sums[m] += run[i][k + m] * run[j][k + m];
        const quad sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        products[i * count + j] += (sum[0] + sum[1]) + (sum[2] + sum[3]);
      }
    }
  }
}
