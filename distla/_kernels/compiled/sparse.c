/* Products of a CSR matrix S with dense ones. See sparse.py.
 *
 * S is taken a tile of rows at a time, so that a power step needs W and Z in the cache in turn.
 * W, Z and the buffers have `width` columns, a multiple of LANES. Y has `columns`. Every index is
 * checked before it is used: it may come from a damaged file. */

#include "vectors.h"

typedef struct {
  size rows, columns, stored;
  const int32_t *starts, *indices;
  const real *entries;
} Sparse;

/* If the terms of a sum are equal, so are their rounding errors. So after this many in single
 * precision, a sum is moved to double precision. */
enum { RUN = 64, IS_SINGLE = sizeof(real) < sizeof(double) };
/* The vectors of a dense row that are held in registers at once. */
enum { HELD = 8 };
/* The dense rows that are asked for ahead of their use take at most this many bytes. */
enum { AHEAD_BYTES = 6144 };

/* Room for `height` rows of a product. */
typedef struct {
  size width, height;
  real *Y;
} Tile;

/* Sums with the shape of W. `partial` has the last terms of each row of Z, and `counts` counts them
 * for each part of the columns. */
typedef struct {
  double *Z;
  real *partial;
  uint8_t *counts;
} Sums;

static int are_valid(const Sparse *S, size low, size high) {
  for (size i = low; i < high; i++)
    if (S->starts[i] < 0 || S->starts[i] > S->starts[i + 1] || S->starts[i + 1] > S->stored) return 0;
  uint32_t is_outside = 0, columns = (uint32_t)S->columns;
  for (size k = S->starts[low]; k < S->starts[high]; k++)
    is_outside |= (uint32_t)S->indices[k] >= columns;
  return !is_outside;
}

/* Run `part(count, c, ...)` on the `count` vectors from each column c on, with `count` constant. */
#define CASE(count, part, ...) case count: part(count, c, __VA_ARGS__); break;
#define IN_PARTS(width, ...)                                                        \
  for (size c = 0; c < width; c += HELD * LANES) switch ((width - c) / LANES) {     \
      CASE(1, __VA_ARGS__) CASE(2, __VA_ARGS__) CASE(3, __VA_ARGS__)                \
      CASE(4, __VA_ARGS__) CASE(5, __VA_ARGS__) CASE(6, __VA_ARGS__)                \
      CASE(7, __VA_ARGS__) default: CASE(HELD, __VA_ARGS__)                         \
    }
#define EACH_VECTOR UNROLLED for (int v = 0; v < count; v++)

/* The indices that follow those of a row that ends at `end`, as far as there are any. */
INLINE const int32_t *later_indices(int count, const Sparse *S, size end) {
  return S->indices + LEAST(AHEAD_BYTES / VECTOR_BYTES / count, S->stored - end);
}

/* total += terms, in double precision; and terms = 0 */
INLINE void move(int count, real *restrict terms, double *restrict total) {
  for (int t = 0; t < count * LANES; t++) total[t] += terms[t], terms[t] = 0;
}

/* A part of the tile's Y = S[low:low + rows]·W */
INLINE void gather(int count, size c, Sparse S, size low, size rows, Tile tile, const real *W) {
  for (size i = 0; i < rows; i++) {
    size k = S.starts[low + i], end = S.starts[low + i + 1];
    const int32_t *later = later_indices(count, &S, end);
    int is_long = IS_SINGLE && end - k > RUN;
    real *y = tile.Y + i * tile.width + c;
    double total[HELD * LANES];
    if (is_long) memset(total, 0, count * LANES * sizeof(double));
    do {
      vector sum[HELD] = {0};
      for (size stop = is_long ? LEAST(k + RUN, end) : end; k < stop; k++) {
        const vector *w = (const vector *)(W + c + S.indices[k] * tile.width);
        fetch(count * VECTOR_BYTES, W + c, later[k] * tile.width * sizeof(real));
        EACH_VECTOR sum[v] += S.entries[k] * w[v];
      }
      EACH_VECTOR ((vector *)y)[v] = sum[v];
      if (is_long) move(count, y, total);
    } while (k < end);
    for (int t = 0; is_long && t < count * LANES; t++) y[t] = (real)total[t];
  }
}

/* A part of Z += S[low:low + rows]ᵀ·Y. A sum that is due is moved once its row of Z has come. */
INLINE void scatter(int count, size c, Sparse S, size low, size rows, Tile tile, Sums sums) {
  real *partial = (IS_SINGLE ? sums.partial : (real *)sums.Z) + c;
  uint8_t *counts = IS_SINGLE ? sums.counts + c / (HELD * LANES) * S.columns : 0;
  for (size i = 0; i < rows; i++) {
    size end = S.starts[low + i + 1], due = -1;
    const int32_t *later = later_indices(count, &S, end);
    vector y[HELD];
    EACH_VECTOR y[v] = ((const vector *)(tile.Y + i * tile.width + c))[v];
    for (size k = S.starts[low + i]; k < end; k++) {
      size j = S.indices[k];
      real entry = S.entries[k];
      vector *z = (vector *)(partial + j * tile.width);
      fetch(count * VECTOR_BYTES, partial, later[k] * tile.width * sizeof(real));
      EACH_VECTOR z[v] += entry * y[v];
      if (IS_SINGLE && __builtin_expect(++counts[j] % RUN == 0, 0)) {
        if (due >= 0) move(count, partial + due, sums.Z + c + due);
        due = j * tile.width;
        fetch(2 * count * VECTOR_BYTES, sums.Z + c, due * sizeof(double));
      }
    }
    if (due >= 0) move(count, partial + due, sums.Z + c + due);
  }
}

static __attribute__((noinline)) void gather_tile(const Sparse *S, size low, size rows,
                                                  const Tile *tile, const real *W) {
  IN_PARTS(tile->width, gather, *S, low, rows, *tile, W)
}

static __attribute__((noinline)) void scatter_tile(const Sparse *S, size low, size rows,
                                                   const Tile *tile, const Sums *sums) {
  IN_PARTS(tile->width, scatter, *S, low, rows, *tile, *sums)
}

static void add_partial(const Sums *sums, size j, size width) {
  for (size t = j * width; IS_SINGLE && t < (j + 1) * width; t++) sums->Z[t] += sums->partial[t];
}

#define EACH_TILE for (size low = 0, rows; (rows = LEAST(tile->height, S->rows - low)); low += rows)

/* Y = S·W */
int sparse_times(const Sparse *S, const Tile *tile, const real *W, size columns, real *Y) {
  EACH_TILE {
    if (!are_valid(S, low, low + rows)) return BAD_INPUT;
    gather_tile(S, low, rows, tile, W);
    for (size i = 0; i < rows; i++)
      memcpy(Y + (low + i) * columns, tile->Y + i * tile->width, columns * sizeof(real));
  }
  return DONE;
}

/* Z += Sᵀ·Y. The tile starts as zeros. */
int sparse_adjoint_times(const Sparse *S, const Tile *tile, double *Z, real *partial,
                         uint8_t *counts, size columns, const real *Y) {
  Sums sums = {Z, partial, counts};
  EACH_TILE {
    if (!are_valid(S, low, low + rows)) return BAD_INPUT;
    for (size i = 0; i < rows; i++)
      memcpy(tile->Y + i * tile->width, Y + (low + i) * columns, columns * sizeof(real));
    scatter_tile(S, low, rows, tile, &sums);
  }
  for (size j = 0; j < S->columns; j++) add_partial(&sums, j, tile->width);
  return DONE;
}

/* Z += Dᵀ(D·W) for D = S − u·vᵀ, or for D = S if u is null. `shift` is vᵀW, and `uDW` is zeros. */
int sparse_power_step(const Sparse *S, const Tile *tile, double *Z, real *partial, uint8_t *counts,
                      const real *W, const double *u, const double *v, const double *shift,
                      double *uDW) {
  Sums sums = {Z, partial, counts};
  size width = tile->width;
  EACH_TILE {
    if (!are_valid(S, low, low + rows)) return BAD_INPUT;
    gather_tile(S, low, rows, tile, W);
    for (size i = 0; u && i < rows; i++)
      for (size t = 0; t < width; t++) {
        real *y = tile->Y + i * width + t;
        *y = (real)(*y - u[low + i] * shift[t]);
        uDW[t] += u[low + i] * *y;
      }
    scatter_tile(S, low, rows, tile, &sums);
  }
  for (size j = 0; j < S->columns; j++) {
    add_partial(&sums, j, width);
    for (size t = 0; u && t < width; t++) Z[j * width + t] -= v[j] * uDW[t];
  }
  return DONE;
}

/* For each column: how many entries are stored, their sum weighted by u, and their squares' sum. */
int sparse_moments(const Sparse *S, const double *u, double *moments) {
  for (size i = 0; i < S->rows; i++) {
    if (!are_valid(S, i, i + 1)) return BAD_INPUT;
    double weight = u ? u[i] : 1;
    for (size k = S->starts[i], end = S->starts[i + 1]; k < end; k++) {
      double entry = S->entries[k], *own = moments + 3 * (size)S->indices[k];
      own[0] += 1;
      own[1] += weight * entry;
      own[2] += entry * entry;
    }
  }
  return DONE;
}

/* The sum of each row. */
int sparse_row_sums(const Sparse *S, double *sums) {
  for (size i = 0; i < S->rows; i++) {
    if (!are_valid(S, i, i + 1)) return BAD_INPUT;
    double parts[HELD] = {0};
    size k = S->starts[i], end = S->starts[i + 1];
    for (; k + HELD <= end; k += HELD)
      for (int t = 0; t < HELD; t++) parts[t] += S->entries[k + t];
    for (; k < end; k++) sums[i] += S->entries[k];
    for (int t = 0; t < HELD; t++) sums[i] += parts[t];
  }
  return DONE;
}

/* The CSR arrays of S with `shift[j]` taken from the stored entries of each column j, and with
 * `fill[j]` for the absent ones of the columns in `full`. That list ascends, and ends with S's
 * column count. BAD_INPUT also if a row's indices do not ascend. */
int sparse_shift(const Sparse *S, const real *shift, const int32_t *full, const real *fill,
                 int32_t *starts, int32_t *indices, real *entries) {
  size n = starts[0] = 0;
  for (size i = 0; i < S->rows; starts[++i] = (int32_t)n) {
    if (!are_valid(S, i, i + 1)) return BAD_INPUT;
    const int32_t *next = full;
    for (size k = S->starts[i], end = S->starts[i + 1], before = -1; k <= end; k++) {
      int32_t j = k < end ? S->indices[k] : (int32_t)S->columns;
      if (j <= before) return BAD_INPUT;
      for (; *next < j; next++) indices[n] = *next, entries[n++] = fill[*next];
      next += *next == j;
      if (k < end) indices[n] = before = j, entries[n++] = S->entries[k] - shift[j];
    }
  }
  return DONE;
}

/* Z += Tᵀ·S for a second CSR matrix T with as many rows, such as the transpose of a sparse sketch. */
int sparse_sketch(const Sparse *S, const Sparse *T, double *Z) {
  for (size i = 0; i < S->rows; i++) {
    if (!are_valid(S, i, i + 1) || !are_valid(T, i, i + 1)) return BAD_INPUT;
    for (size l = T->starts[i]; l < T->starts[i + 1]; l++) {
      double sign = T->entries[l], *z = Z + T->indices[l] * S->columns;
      for (size k = S->starts[i], end = S->starts[i + 1]; k < end; k++)
        z[S->indices[k]] += sign * S->entries[k];
    }
  }
  return DONE;
}
