/* One scalar matrix and its ILU(0) factors, in single precision, for all components of a field.
 *
 * The matrix is laid out as sparsity.c says. A vector is [node][width], with a width of 1 or of a
 * multiple of 4.
 */

typedef float four __attribute__((vector_size(16), aligned(4), may_alias));

/* Factorise the owned block in place into L and U, whose diagonal is kept inverted. */
void factorise_scalar(int64_t nodes, const int32_t *starts, const int32_t *columns,
                      const int32_t *diagonal, int32_t *place, float *values)
{
  for (int64_t node = 0; node < nodes; ++node) {
    for (int32_t k = starts[node]; k < starts[node + 1]; ++k) place[columns[k]] = k;
    for (int32_t k = starts[node]; k < diagonal[node]; ++k) {
      const int32_t above = columns[k];
      const float factor = values[k] *= values[diagonal[above]];
      for (int32_t from = diagonal[above] + 1; from < starts[above + 1]; ++from)
        if (place[columns[from]] >= starts[node]) values[place[columns[from]]] -= factor * values[from];
    }
    values[diagonal[node]] = 1 / values[diagonal[node]];
  }
}

/* Two sums take turns, so that neither waits for the last addition. */
#define ROW(T, values, x, from, to)                                                                \
  ({                                                                                               \
    T even = {0}, odd = {0};                                                                       \
    int32_t k = from;                                                                              \
    for (; k + 1 < to; k += 2) {                                                                   \
      even += values[k] * x[columns[k] * step];                                                    \
      odd += values[k + 1] * x[columns[k + 1] * step];                                             \
    }                                                                                              \
    if (k < to) even += values[k] * x[columns[k] * step];                                          \
    even + odd;                                                                                    \
  })

#define FOR_WIDTH(BODY)                                                                            \
  if (width == 1) {                                                                                \
    BODY(float, 1, 0)                                                                              \
  } else if (width == 4) {                                                                         \
    BODY(four, 1, 0)                                                                               \
  } else {                                                                                         \
    for (int64_t part = 0; part < width / 4; ++part) { BODY(four, width / 4, part) }               \
  }

#define SOLVE(T, stride, part)                                                                     \
  const int64_t step = stride;                                                                     \
  const T *b = (const T *)right + part, *mask = (const T *)is_free + part;                         \
  T *x = (T *)out + part;                                                                          \
  for (int64_t n = 0; n < nodes; ++n)                                                              \
    x[n * step] = b[n * step] - ROW(T, factors, x, starts[n], diagonal[n]);                        \
  for (int64_t n = nodes - 1; n >= 0; --n)                                                         \
    x[n * step] = (x[n * step] - ROW(T, factors, x, diagonal[n] + 1, starts[n + 1])) *             \
                  factors[diagonal[n]] * mask[n * step];

void solve_shared(int64_t nodes, int64_t width, const int32_t *starts, const int32_t *columns,
                  const int32_t *diagonal, const float *factors, const float *is_free,
                  const float *right, float *out)
{
  FOR_WIDTH(SOLVE)
}

#define MULTIPLY(T, stride, part)                                                                  \
  const int64_t step = stride;                                                                     \
  const T *x = (const T *)in + part, *mask = (const T *)is_free + part;                            \
  for (int64_t n = 0; n < nodes; ++n)                                                              \
    ((T *)out + part)[n * step] =                                                                  \
        mask[n * step] * (ROW(T, values, x, starts[n], starts[n + 1]) +                            \
                          ROW(T, values, x, starts[nodes + n], starts[nodes + n + 1]));

void multiply_shared(int64_t nodes, int64_t width, const int32_t *starts, const int32_t *columns,
                     const float *values, const float *is_free, const float *in, float *out)
{
  FOR_WIDTH(MULTIPLY)
}

/* Between doubles as [node][count] and such a vector, with a factor for each node. */
void pad_shared(int64_t nodes, int64_t width, int64_t count, double gauge, const float *factors,
                const float *is_free, const double *in, float *out)
{
  for (int64_t n = 0; n < nodes; ++n)
    for (int64_t c = 0; c < count; ++c)
      out[n * width + c] = gauge * in[n * count + c] * (factors[n] * is_free[n * width + c]);
}

void unpad_shared(int64_t nodes, int64_t width, int64_t count, double gauge, const float *factors,
                  const float *in, double *out)
{
  for (int64_t n = 0; n < nodes; ++n)
    for (int64_t c = 0; c < count; ++c) out[n * count + c] = gauge * factors[n] * in[n * width + c];
}

VECTORISED void step_shared(int64_t size, double length, const float *restrict step,
                            const float *restrict image, float *restrict total, float *restrict left)
{
  for (int64_t k = 0; k < size; ++k) {
    total[k] += (float)length * step[k];
    left[k] -= (float)length * image[k];
  }
}
