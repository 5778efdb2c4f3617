/* The loop around `in_batch`, which takes the cells' values `u` to their products `r`. */

#define WIDTH (2 * LANES)
#define PLACES (NODES * WIDTH)

int run(int64_t batches, const int32_t *unknowns, const vec *kept, const float *restrict x,
        float *restrict out)
{
  vec *restrict u = aligned_alloc(sizeof(vec), (2 * COMPONENTS * NODES + SCRATCH) * sizeof(vec));
  if (!u) return 1;
  vec *restrict r = u + COMPONENTS * NODES;
  for (int k = 0; k < COMPONENTS * NODES; ++k) r[k] = (vec){0};
#ifdef __SSE__
  /* Far from a load the values fade into denormals, which some processors are slow with. */
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
  for (int64_t batch = 0; batch < batches; ++batch, unknowns += PLACES, kept += KEPT) {
    /* Each load of a value is matched by a request for a line of factors. */
    for (int node = 0; node < NODES; ++node) {
      for (int k = node * KEPT / NODES; k < (node + 1) * KEPT / NODES; ++k)
        __builtin_prefetch(kept + k);
      __builtin_prefetch(unknowns + PLACES + node * WIDTH);
      UNROLL for (int k = node * WIDTH; k < (node + 1) * WIDTH; ++k)
        UNROLL for (int c = 0; c < COMPONENTS; ++c) ((float *)u)[c * PLACES + k] = x[unknowns[k] + c];
    }
    in_batch(kept, u, r, r + COMPONENTS * NODES);
    UNROLL for (int k = 0; k < PLACES; ++k)
      UNROLL for (int c = 0; c < COMPONENTS; ++c) out[unknowns[k] + c] += ((float *)r)[c * PLACES + k];
  }
#ifdef __SSE__
  __builtin_ia32_ldmxcsr(mode);
#endif
  free(u);
  return 0;
}
