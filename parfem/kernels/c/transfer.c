/* Interpolation between two degrees on one mesh, with no matrix. Each adds P coarse to `fine`, or
 * with `transposed`, P' fine to `coarse`.
 */

/* Fine node k stands at place homes[k] = cell * fine_width + local, or -1. Row `local` of the short
 * table (starts, parents, weights) gives it from that cell's coarse nodes.
 */
void transfer(const int32_t *homes, int64_t fine_width, const int32_t *coarse_nodes,
              int64_t coarse_width, const int32_t *starts, const int32_t *parents,
              const double *weights, int64_t components, int64_t count, int64_t transposed,
              double *restrict coarse, double *restrict fine)
{
  for (int64_t k = 0; k < count; ++k, fine += components) {
    if (homes[k] < 0) continue;
    const uint32_t cell = (uint32_t)homes[k] / (uint32_t)fine_width;
    const uint32_t local = homes[k] - cell * fine_width;
    const int32_t *nodes = coarse_nodes + cell * coarse_width;
    for (int64_t c = 0; c < components; ++c) {
      double value = fine[c];
      if (transposed)
        for (int j = starts[local]; j < starts[local + 1]; ++j)
          coarse[nodes[parents[j]] * components + c] += weights[j] * value;
      else {
        for (int j = starts[local]; j < starts[local + 1]; ++j)
          value += weights[j] * coarse[nodes[parents[j]] * components + c];
        fine[c] = value;
      }
    }
  }
}

/* Fine node k lies midway between the two coarse nodes ends[k], which may be the same, or -1. */
void transfer_midway(const int32_t (*ends)[2], int64_t components, int64_t count,
                     int64_t transposed, double *restrict coarse, double *restrict fine)
{
  for (int64_t k = 0; k < count; ++k, fine += components) {
    if (ends[k][0] < 0) continue;
    double *first = coarse + ends[k][0] * components, *second = coarse + ends[k][1] * components;
    for (int64_t c = 0; c < components; ++c)
      if (transposed) {
        first[c] += fine[c] / 2;
        second[c] += fine[c] / 2;
      } else
        fine[c] += (first[c] + second[c]) / 2;
  }
}
