/* Arithmetic on several cells at once, one in each lane of the widest vector the target has. */
#include <stddef.h>
#include <stdint.h>

void *aligned_alloc(size_t, size_t);
void free(void *);

#if defined(__AVX512F__)
#define LANES 8
#define EACH_LANE(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#define MVEC(signature) _ZGVeN8##signature
#elif defined(__AVX2__)
#define LANES 4
#define EACH_LANE(f) {f(0), f(1), f(2), f(3)}
#define MVEC(signature) _ZGVdN4##signature
#else
#define LANES 2
#define EACH_LANE(f) {f(0), f(1)}
#define MVEC(signature) _ZGVbN2##signature
#endif

#ifdef SINGLE
typedef float real;
#else
typedef double real;
#endif
typedef real vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
/* A scalar or a vector, as a vector. */
#define V(x) ((x) - (vec){0})

#ifndef SINGLE
INLINE vec gather(const double *values, const int32_t *const *rows, int local, int stride)
{
#define ONE(lane) values[(ptrdiff_t)rows[lane][local] * stride]
  return (vec)EACH_LANE(ONE);
#undef ONE
}

INLINE vec v_select(mask where, vec yes, vec no)
{
  return (vec)((where & (mask)yes) | (~where & (mask)no));
}

/* Unlike fmin and fmax, these pass NaN on. */
INLINE vec v_min_value(vec a, vec b) { return v_select((mask)(a < b) | (mask)(a != a), a, b); }
INLINE vec v_max_value(vec a, vec b) { return v_select((mask)(a > b) | (mask)(a != a), a, b); }
INLINE vec v_abs(vec a) { return (vec)((mask)a & INT64_MAX); }

INLINE vec v_integer_power(vec base, int exponent)
{
  vec result = V(1.0);
  UNROLL for (int rest = exponent < 0 ? -exponent : exponent; rest; rest >>= 1, base *= base)
    if (rest & 1) result *= base;
  return exponent < 0 ? 1.0 / result : result;
}

#define BY_LANE_1(name)                                                                            \
  static inline vec v_##name(vec a)                                                                \
  {                                                                                                \
    UNROLL for (int lane = 0; lane < LANES; ++lane) a[lane] = __builtin_##name(a[lane]);           \
    return a;                                                                                      \
  }
#define BY_LANE_2(name)                                                                            \
  static inline vec v_##name(vec a, vec b)                                                         \
  {                                                                                                \
    for (int lane = 0; lane < LANES; ++lane) a[lane] = __builtin_##name(a[lane], b[lane]);         \
    return a;                                                                                      \
  }
#define BY_MVEC_1(name)                                                                            \
  vec MVEC(v_##name)(vec) __attribute__((const));                                                  \
  INLINE vec v_##name(vec a) { return MVEC(v_##name)(a); }
#define BY_MVEC_2(name)                                                                            \
  vec MVEC(vv_##name)(vec, vec) __attribute__((const));                                            \
  INLINE vec v_##name(vec a, vec b) { return MVEC(vv_##name)(a, b); }
#define BESSEL(name)                                                                               \
  static inline vec v_##name(vec order, vec a)                                                     \
  {                                                                                                \
    for (int lane = 0; lane < LANES; ++lane) a[lane] = __builtin_##name((int)order[0], a[lane]);   \
    return a;                                                                                      \
  }
#endif
