/* The loop around `in_batch`, which takes the cells' values `u` to their products `r`. */

#define WIDTH (2 * LANES)
#define PLACES (NODES * WIDTH)

/* Each load of a value is matched by a request for a line of factors. */
#define GATHER(first, nodes, low, count, start)                                                    \
  for (int node = 0; node < nodes; ++node) {                                                       \
    for (int k = (first + node) * KEPT / NODES; k < (first + node + 1) * KEPT / NODES; ++k)        \
      __builtin_prefetch(kept + k);                                                                \
    __builtin_prefetch(unknowns + PLACES + (first + node) * WIDTH);                                \
    UNROLL for (int k = node * WIDTH; k < (node + 1) * WIDTH; ++k)                                 \
      UNROLL for (int c = 0; c < count; ++c)                                                       \
        ((float *)(u + start + c * nodes))[k] = x[unknowns[first * WIDTH + k] + low + c];          \
  }
#define SCATTER(first, nodes, low, count, start)                                                   \
  UNROLL for (int k = 0; k < nodes * WIDTH; ++k)                                                   \
    UNROLL for (int c = 0; c < count; ++c)                                                         \
      out[unknowns[first * WIDTH + k] + low + c] += ((float *)(r + start + c * nodes))[k];

int run(int64_t batches, const int32_t *unknowns, const vec *kept, const float *restrict x,
        float *restrict out)
{
  vec *restrict u = aligned_alloc(sizeof(vec), (2 * UNKNOWNS + SCRATCH) * sizeof(vec));
  if (!u) return 1;
  vec *restrict r = u + UNKNOWNS;
  for (int k = 0; k < UNKNOWNS; ++k) r[k] = (vec){0};
#ifdef __SSE__
  /* Far from a load the values fade into denormals, which some processors are slow with. */
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
  for (int64_t batch = 0; batch < batches; ++batch, unknowns += PLACES, kept += KEPT) {
    READ(GATHER)
    in_batch(kept, u, r, r + UNKNOWNS);
    FILLED(SCATTER)
  }
#ifdef __SSE__
  __builtin_ia32_ldmxcsr(mode);
#endif
  free(u);
  return 0;
}
