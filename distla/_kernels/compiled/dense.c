/* The product of a dense panel with a matrix of few columns. See dense.py.
 *
 * BLAS first copies both operands into its own layout, and with so few columns that takes as long
 * as the arithmetic. Here the panel is used where it lies. */

#include "dense.h"

enum { TURNS = 8 };

/* The first LINES rows of C += A·B, in `count` vectors, of which the last may be cut short. */
INLINE void add_block(int count, Dense A, const real *B, size width, real *C, size stride,
                      size columns) {
  vector sum[LINES][HELD] = {0};
  const real *a[LINES];
  UNROLLED for (int r = 0; r < LINES; r++) a[r] = A.entries + LEAST(r, A.rows - 1) * A.down;
  /* The entries that the next blocks need are asked for meanwhile, from each row in turn. */
  size ahead[TURNS], k = 0;
  for (int t = 0; t < TURNS; t++)
    ahead[t] = A.down == 1 ? (size)(2 * LINE / sizeof(real)) : (LINES + t) * A.down;
  for (size left = A.columns; left; left--, k += A.across, B += width) {
    EACH_SUM(count) sum[r][v] += a[r][k] * ((const vector *)B)[v];
    fetch(1, a[0], (k + ahead[left & (TURNS - 1)]) * sizeof(real));
  }
  real block[LINES][SPAN];
  EACH_SUM(count) ((vector *)block[r])[v] = sum[r][v];
  size whole = LEAST(count, columns / LANES);
  for (size r = 0; r < LEAST(LINES, A.rows); r++, C += stride) {
    for (size v = 0; v < whole; v++) ((vector *)C)[v] += ((vector *)block[r])[v];
    for (size t = whole * LANES; whole < count && t < columns; t++) C[t] += block[r][t];
  }
}

/* Inlined, it would have too few registers left. */
static __attribute__((noinline)) void add_any_block(
    size count, const Dense *A, const real *B, size width, real *C, size stride, size columns) {
  if (count == 1) add_block(1, *A, B, width, C, stride, columns);
  else if (count == 2 || HELD == 2) add_block(2, *A, B, width, C, stride, columns);
  else if (count == HELD - 1) add_block(HELD - 1, *A, B, width, C, stride, columns);
  else add_block(HELD, *A, B, width, C, stride, columns);
}

/* C = A·B in C order. `tile` takes some rows of B at a time, and its width is a multiple of LANES.
 * Both start as zeros. */
int dense_product(const Dense *A, const Dense *B, const Dense *tile, size is_symmetric, real *C) {
  size n = B->columns, width = tile->columns;
  for (size k = 0; k < B->rows; k += tile->rows) {
    Dense part = {0, LEAST(tile->rows, B->rows - k), A->down, A->across, 0};
    for (size r = 0; r < part.columns; r++) {
      real *from = B->entries + (k + r) * B->down, *to = tile->entries + r * width;
      if (B->across == 1) memcpy(to, from, n * sizeof(real));
      for (size j = 0; B->across != 1 && j < n; j++) to[j] = from[j * B->across];
    }
    for (size i = 0; i < A->rows; i += LINES) {
      part.rows = A->rows - i, part.entries = A->entries + i * A->down + k * A->across;
      for (size j = is_symmetric ? i - i % LANES : 0, count; j < n; j += count * LANES) {
        size left = (width - j) / LANES; /* two even blocks are faster than a full and a thin one */
        count = left > HELD && left < 2 * HELD ? (left + 1) / 2 : LEAST(left, HELD);
        add_any_block(count, &part, tile->entries + j, width, C + i * n + j, n, n - j);
      }
    }
  }
  for (size i = 0; is_symmetric && i < n; i++)
    for (size j = 0; j < i; j++) C[i * n + j] = C[j * n + i];
  return DONE;
}
