/* What all the loops share. They are compiled once for each precision, with -DREAL=float or
 * double, and for each instruction set. They call nothing of Python's, and allocate nothing. */

#include <stdint.h>
#include <string.h>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

typedef REAL real;
typedef int64_t size;
/* A vector may start at any entry of an array, but it is faster at a multiple of its size. */
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

enum { LANES = VECTOR_BYTES / sizeof(real) };
enum { DONE, BAD_INPUT };

/* For a function whose arguments are constants, so that its arrays can live in registers. */
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 32")
#endif
#define LEAST(a, b) ((a) < (b) ? (a) : (b))

/* The bytes in a line of the cache. */
enum { LINE = 64 };

/* Ask for bytes that are needed soon. Asking for a wrong address does no harm. */
INLINE void fetch(int bytes, const void *array, uintptr_t offset) {
  UNROLLED for (int b = 0; b < bytes; b += LINE)
    __builtin_prefetch((void *)((uintptr_t)array + offset + b));
}
