/* Passes over vectors that numpy would make in several. */

#if defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((optimize("tree-vectorize", "unswitch-loops", "vect-cost-model=dynamic")))
#else
#define VECTORISED
#endif

VECTORISED void narrow(int64_t size, double factor, const double *restrict in, float *restrict out)
{
  for (int64_t k = 0; k < size; ++k) out[k] = factor * in[k];
}

VECTORISED void widen(int64_t size, double factor, const float *restrict in, double *restrict out)
{
  for (int64_t k = 0; k < size; ++k) out[k] = factor * in[k];
}

/* One step of Chebyshev's iteration, given the `product` A x, which it clears for the next. */
VECTORISED void chebyshev_step(int64_t size, double memory, double gain,
                               const float *restrict inverse, const float *restrict right,
                               float *restrict product, float *restrict change, float *restrict x)
{
  const float a = memory, b = gain;
  for (int64_t k = 0; k < size; ++k) {
    change[k] = (a ? a * change[k] : 0) + b * inverse[k] * (right[k] - product[k]);
    x[k] += change[k];
    product[k] = 0;
  }
}

/* out += A x, for a list of A's entries. */
void add_entries(int64_t count, const int32_t *rows, const int32_t *columns, const float *values,
                 const float *restrict x, float *restrict out)
{
  for (int64_t k = 0; k < count; ++k) out[rows[k]] += values[k] * x[columns[k]];
}

/* out = the sum of weights times parts. */
VECTORISED void combine(int64_t size, int64_t count, const double *weights,
                        const double *const *parts, double *restrict out)
{
  for (int64_t first = 0; first < size; first += RUN) {
    const int64_t length = size - first < RUN ? size - first : RUN;
    const double *a = parts[0] + first, *b = parts[count > 1] + first;
    const double second = count > 1 ? weights[1] : 0;
    double *restrict sums = out + first;
    for (int64_t k = 0; k < length; ++k) sums[k] = weights[0] * a[k] + second * b[k];
    for (int64_t j = 2; j < count; ++j)
      for (int64_t k = 0; k < length; ++k) sums[k] += weights[j] * parts[j][first + k];
  }
}

/* The rates under a diagonal mass; `loads` may be null. `faults` counts those that are not finite. */
VECTORISED void accelerate(int64_t size, const double *restrict loads, const double *restrict forces,
                           const double *restrict inverse_mass, double *restrict rates,
                           int64_t *faults)
{
  int64_t count = 0;
  for (int64_t k = 0; k < size; ++k) {
    rates[k] = -(loads ? loads[k] + forces[k] : forces[k]) * inverse_mass[k];
    count += rates[k] - rates[k] != 0;
  }
  *faults = count;
}
