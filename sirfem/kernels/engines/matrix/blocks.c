/* Products with a matrix stored in blocks of LANES rows that share their columns. VALUE is float or double;
   sums are always in double. The last block is filled up by repeating its last row. */

enum { MOST_VECTORS = 4 };

INLINE lanes widen(const VALUE *v) { return (lanes){LISTED(OF_V)}; }

INLINE void sweep(int64_t blocks, const int32_t *rows, const int64_t *starts, const int32_t *columns,
                  const VALUE *values, const int vectors, const double *const *sources,
                  double *const *targets) {
  /* Several running sums a vector, so that one addition need not wait for the last. */
  const int chains = vectors == 1 ? 4 : 2;
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    lanes sums[MOST_VECTORS][4] = {0};
    int64_t k = starts[b];
    for (; k + chains <= starts[b + 1]; k += chains)
      UNROLLED for (int c = 0; c < chains; c++) {
        const lanes value = widen(values + (k + c) * LANES);
        UNROLLED for (int v = 0; v < vectors; v++) sums[v][c] += value * sources[v][columns[k + c]];
      }
    for (; k < starts[b + 1]; k++) {
      const lanes value = widen(values + k * LANES);
      UNROLLED for (int v = 0; v < vectors; v++) sums[v][0] += value * sources[v][columns[k]];
    }
    UNROLLED for (int v = 0; v < vectors; v++) {
      UNROLLED for (int c = 1; c < chains; c++) sums[v][0] += sums[v][c];
      scatter(sums[v][0], targets[v], rows);
    }
  }
}

/* target = K source, for a source that is 0 in most places, as whole cases are. The blocks that meet none of the
   others are skipped, and their values never read. `marks` has room for the source's `size` entries. */
void multiply_sparse(int64_t blocks, const int32_t *rows, const int64_t *starts, const int32_t *columns,
                     const VALUE *values, int64_t size, const double *source, uint8_t *restrict marks,
                     double *target) {
  FLUSH_SUBNORMALS;
  for (int64_t i = 0; i < size; i++) marks[i] = source[i] != 0;
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    int64_t k = starts[b], met = 0;
    for (; k + 8 <= starts[b + 1] && !met; k += 8) UNROLLED for (int c = 0; c < 8; c++) met |= marks[columns[k + c]];
    for (; k < starts[b + 1] && !met; k++) met = marks[columns[k]];
    if (met) sweep(1, rows, starts + b, columns, values, 1, &source, &target);
    else scatter((lanes){0}, target, rows);
  }
  RESTORE_SUBNORMALS;
}

/* targets = K sources. */
void multiply(int64_t blocks, const int32_t *rows, const int64_t *starts, const int32_t *columns,
              const VALUE *values, int64_t vectors, const double *const *sources, double *const *targets) {
  FLUSH_SUBNORMALS;
  /* Many vectors take their turns on a few blocks while those are in the cache. */
  const int64_t stride = vectors > MOST_VECTORS ? 32 : blocks;
  for (int64_t b = 0; b < blocks; b += stride)
    for (int64_t v = 0; v < vectors; v += MOST_VECTORS) {
#define SWEEP(count)                                                                                     \
  sweep(b + stride < blocks ? stride : blocks - b, rows + b * LANES, starts + b, columns, values, count, \
        sources + v, targets + v)
      if (vectors - v == 1)
        SWEEP(1);
      else if (vectors - v == 2)
        SWEEP(2);
      else if (vectors - v == 3)
        SWEEP(3);
      else
        SWEEP(MOST_VECTORS);
    }
  RESTORE_SUBNORMALS;
}

INLINE double total_of(lanes v) {
  double parts[] = {LISTED(OF_V)};
  UNROLLED for (int half = LANES / 2; half; half /= 2)
    UNROLLED for (int l = 0; l < half; l++) parts[l] += parts[l + half];
  return parts[0];
}

INLINE int is_repeat(const int32_t *rows, int lane) { return lane > 0 && rows[lane] == rows[lane - 1]; }

/* targets += Kᵀ sources. */
void add_transposed(int64_t blocks, const int32_t *rows, const int64_t *starts, const int32_t *columns,
                    const VALUE *values, int64_t vectors, const double *const *sources,
                    double *const *targets) {
  FLUSH_SUBNORMALS;
  for (int64_t b = 0; b < blocks; b++, rows += LANES)
    for (int64_t v = 0; v < vectors; v++) {
      lanes source;
      EACH_LANE(l) source[l] = is_repeat(rows, l) ? 0 : sources[v][rows[l]];
      for (int64_t k = starts[b]; k < starts[b + 1]; k++) {
        targets[v][columns[k]] += total_of(source * widen(values + k * LANES));
      }
    }
  RESTORE_SUBNORMALS;
}

/* The number of entries in each row that are not 0. */
void count_entries(int64_t blocks, const int32_t *rows, const int64_t *starts, const int32_t *columns,
                   const VALUE *values, int64_t *counts) {
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    mask count = {0};
    for (int64_t k = starts[b]; k < starts[b + 1]; k++) count -= widen(values + k * LANES) != 0;
    EACH_LANE(l) counts[rows[l]] = count[l];
  }
}

/* The same matrix in compressed rows, whose starts are given. A block's places are taken in this `order`. */
void compress_rows(int64_t blocks, const int32_t *rows, const int64_t *starts, const int32_t *columns,
                   const VALUE *values, const int64_t *order, const int64_t *row_starts, int32_t *row_columns,
                   double *row_values) {
  for (int64_t b = 0; b < blocks; b++, rows += LANES)
    EACH_LANE(l) {
      const int64_t *k = order + starts[b];
      for (int64_t place = row_starts[rows[l]]; place < row_starts[rows[l] + 1]; k++) {
        row_columns[place] = columns[*k], row_values[place] = values[*k * LANES + l];
        place += values[*k * LANES + l] != 0;
      }
    }
}
