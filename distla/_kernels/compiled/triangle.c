/* X = P·R⁻¹·T for upper triangular R and T of few columns. See triangle.py.
 *
 * SPAN rows of P at a time are held in a tile, column by column. A triangle is stored in strips of
 * LINES columns, and is padded with zeros to a multiple of that, its `width`. */

#include "dense.h"

typedef vector Column[HELD];
/* The rows that are copied to the tile at once. It divides SPAN. */
enum { TOGETHER = 4 };

/* x += tile[:, :depth]·strip[:depth] */
INLINE void accumulate(Column x[LINES], const Column *tile, const real *strip, size depth) {
  for (size k = 0; k < depth; k++) EACH_SUM(HELD) x[r][v] += strip[k * LINES + r] * tile[k][v];
}

/* With R = (I − N)·D for its diagonal D, the solution is X = P·D⁻¹ + X·N: plain substitution. */
INLINE void solve_strip(Column *tile, size j, const real *reciprocals, const real *strip) {
  Column x[LINES];
  EACH_SUM(HELD) x[r][v] = tile[j + r][v] * reciprocals[j + r];
  accumulate(x, tile, strip, j);
  UNROLLED for (int t = 0; t < LINES; t++)
    EACH_SUM(HELD) if (r > t) x[r][v] += strip[(j + t) * LINES + r] * x[t][v];
  EACH_SUM(HELD) tile[j + r][v] = x[r][v];
}

INLINE void multiply_strip(Column *tile, size j, const real *strip) {
  Column x[LINES] = {0};
  accumulate(x, tile, strip, j + LINES);
  EACH_SUM(HELD) tile[j + r][v] = x[r][v];
}

/* X = P·R⁻¹·T in C order, for upper triangular R and T. T may be null. */
int solve_right(const Dense *given, size width, const real *reciprocals, const real *N,
                const real *T, Column *tile, real *restrict X) {
  const Dense P = *given;
  size n = P.columns;
  real *held = (real *)tile;
  for (size i = 0; i < P.rows; i += SPAN) {
    size rows = LEAST(SPAN, P.rows - i);
    const real *from = P.entries + i * P.down;
    for (size r = 0; r < rows; r += TOGETHER)
      for (size j = 0; j < n; j++) UNROLLED for (int t = 0; t < TOGETHER; t++)
        held[j * SPAN + r + t] = from[LEAST(r + t, rows - 1) * P.down + j * P.across];
    memset(tile + n, 0, (width - n) * sizeof(Column));
    for (size j = 0; j < width; j += LINES) {
      for (size r = 0; r < SPAN; r++) {
        fetch(1, from, ((SPAN + r) * P.down + j * P.across) * sizeof(real));
        fetch(1, X, ((i + r) * n + j) * sizeof(real));
      }
      solve_strip(tile, j, reciprocals, N + j * width);
    }
    /* The last strip goes first, since each needs only those up to itself. */
    for (size j = width - LINES; T && j >= 0; j -= LINES) multiply_strip(tile, j, T + j * width);
    for (size r = 0; r < rows; r++)
      for (size j = 0; j < n; j++) X[(i + r) * n + j] = held[j * SPAN + r];
  }
  return DONE;
}
