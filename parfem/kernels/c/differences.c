/* The backward differences of a sequence of vectors, and the blend that continues it. */

#define RUN 256 /* entries of each vector that are worked on while they are in cache */

/* The rows of `differences` are padded with zeros to a multiple of RUN, as is the next `member`.
 * They become those of that member, and their products fill a lower triangle.
 */
void next_differences(int64_t size, const double *member, double *differences, double *products,
                      int64_t count)
{
  for (int64_t k = 0; k < count * count; ++k) products[k] = 0;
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

#define RIDGE 1e-10

/* The weights, which sum to 1, of the shortest blend of vectors with these products (lower triangle).
 * Cholesky's factors are left without their roots, as L D L^T.
 */
void least_blend(int64_t count, const double *products, double *blend)
{
  double lower[count][count], total = 0;
  for (int64_t i = 0; i < count; ++i) {
    const double own = products[i * count + i], least = 1e-32 * products[0];
    blend[i] = 1;
    for (int64_t j = 0; j <= i; ++j) {
      double rest = products[i * count + j] + (i == j) * RIDGE * (own > least ? own : least);
      for (int64_t k = 0; k < j; ++k) rest -= lower[i][k] * lower[j][k] * lower[k][k];
      lower[i][j] = i == j ? rest : rest / lower[j][j];
      if (j < i) blend[i] -= lower[i][j] * blend[j];
    }
  }
  for (int64_t i = count - 1; i >= 0; --i) {
    blend[i] /= lower[i][i];
    for (int64_t j = i + 1; j < count; ++j) blend[i] -= lower[j][i] * blend[j];
    total += blend[i];
  }
  for (int64_t i = 0; i < count; ++i) blend[i] /= total;
}

/* Join the `fresh` products to those `kept`, which fade, and weigh the differences for a guess.
 * The weights are zero if that would be over `growth` times the member, and NaN if there is none.
 */
void weigh_differences(const double *fresh, double *kept, double *weights, double growth,
                       int64_t count, double fading)
{
  double blend[count], sum = 0, square = 0;
  for (int64_t k = 0; k < count * count; ++k)
    sum += kept[k] = fading ? fresh[k] + fading * kept[k] : fresh[k];
  if (!(__builtin_isfinite(sum) && kept[0] > 0)) {
    weights[0] = __builtin_nan("");
    return;
  }
  double scaled[count * count];
  for (int64_t k = 0; k < count * count; ++k) scaled[k] = kept[k] / kept[0];
  least_blend(count, scaled, blend);
  for (int64_t i = 0; i < count; ++i) {
    weights[i] = (i ? weights[i - 1] : 1) - blend[i];
    for (int64_t j = 0; j <= i; ++j)
      square += (i == j ? 1 : 2) * weights[i] * weights[j] * scaled[i * count + j];
  }
  if (!(square <= growth * growth))
    for (int64_t i = 0; i < count; ++i) weights[i] = 0;
}
