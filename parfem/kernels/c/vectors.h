/* Short vectors that may lie anywhere in an array of doubles. The C files are joined after this. */
#include <stdint.h>

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
