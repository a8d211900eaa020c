/* What the loops on dense panels share. */

#include "vectors.h"

/* LINES × HELD vectors of sums are held in registers, of which there are 32 or else 16. */
enum { LINES = 6, HELD = VECTOR_BYTES == 64 ? 4 : 2, SPAN = HELD * LANES };

#define EACH_SUM(count) \
  UNROLLED for (int r = 0; r < LINES; r++) UNROLLED for (int v = 0; v < count; v++)

/* The strides are in entries. */
typedef struct {
  size rows, columns, down, across;
  real *entries;
} Dense;
