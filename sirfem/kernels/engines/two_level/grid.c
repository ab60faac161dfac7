/* Between vertices and a background grid, and a stencil on that grid.

   The grid is kept only near the vertices, in segments of WIDTH nodes; neighbours in a row are neighbours in
   memory. A tile is HEIGHT segments, one above the other. */

enum { VECTORS = 2 }; /* across a tile at once, so that their sums stay in registers */

/* A point in its square: the places of the two left corners, and how far across and up it lies. */
typedef struct {
  int32_t lower, upper;
  float across, up;
} Footing;

/* grid = Σ_j weight_j·source_j·ψ(x_j), with the bilinear hat ψ of each node. */
void deposit(int64_t count, const Footing *footings, const double *weights, const double *source,
             int64_t nodes, double *grid) {
  FLUSH_SUBNORMALS;
  memset(grid, 0, nodes * sizeof *grid);
  for (int64_t j = 0; j < count; j++) {
    const Footing f = footings[j];
    const double amount = weights[j] * source[j];
    const double right = amount * f.across, left = amount * (1.0 - f.across), up = f.up, down = 1.0 - up;
    grid[f.lower] += left * down, grid[f.upper] += left * up;
    grid[f.lower + 1] += right * down, grid[f.upper + 1] += right * up;
  }
  RESTORE_SUBNORMALS;
}

/* Add the segments that other ranks have deposited. */
void add_segments(int64_t count, const int64_t *places, const double *received, double *grid) {
  for (int64_t k = 0; k < count; k++)
    for (int i = 0; i < WIDTH; i++) grid[places[k] + i] += received[k * WIDTH + i];
}

/* out = Σ stencil ∗ grid over `terms` pairs, in every tile. A tile reads `lines` rows of the grid, which
   begin at `tile_places`, each from spans[0] up to spans[1]; a stencil has HEIGHT numbers for each node that is
   read. */
void convolve(int64_t tiles, int64_t lines, const int32_t *tile_places, const int32_t *spans, int64_t terms,
              const double *const *stencils, const double *const *grids, double *out) {
  FLUSH_SUBNORMALS;
  const int parts = WIDTH / (VECTORS * LANES);
  for (int64_t part = 0; part < tiles * parts; part++) {
    const int32_t *places = tile_places + part / parts * lines;
    const int64_t across = part % parts * VECTORS * LANES;
    lanes sums[HEIGHT][VECTORS] = {0};
    for (int64_t term = 0; term < terms; term++) {
      const double *weights = stencils[term];
      for (int64_t line = 0; line < lines; line++) {
        const double *row = grids[term] + places[line] + across;
        for (int64_t k = spans[2 * line]; k < spans[2 * line + 1]; k++, weights += HEIGHT)
          UNROLLED for (int v = 0; v < VECTORS; v++) {
            /* Without `volatile` GCC loads this afresh for each use, which takes three times as long. */
            const lanes values = *(const volatile lanes *)(row + k + v * LANES);
            UNROLLED for (int h = 0; h < HEIGHT; h++) sums[h][v] += weights[h] * values;
          }
      }
    }
    UNROLLED for (int h = 0; h < HEIGHT; h++) {
      lanes *segment = (lanes *)(out + places[(lines - HEIGHT) / 2 + h] + across);
      UNROLLED for (int v = 0; v < VECTORS; v++) segment[v] = sums[h][v];
    }
  }
  RESTORE_SUBNORMALS;
}

INLINE double bilinear(const double *grid, Footing f) {
  typedef double pair __attribute__((vector_size(16), aligned(8)));
  const pair sides =
      *(const pair *)(grid + f.lower) * (1.0 - f.up) + *(const pair *)(grid + f.upper) * (double)f.up;
  return sides[0] * (1.0 - f.across) + sides[1] * f.across;
}

/* target = weight·(grids[0] + wind·(grids[1], grids[2])) at the footings, where the wind may be missing.
   With `onto`, the old target joins the sum. */
void interpolate(int64_t count, const Footing *footings, const double *const *grids, const double *wind,
                 const double *weights, int64_t onto, double *target) {
  FLUSH_SUBNORMALS;
  for (int64_t i = 0; i < count; i++) {
    double value = bilinear(grids[0], footings[i]);
    if (wind)
      value += wind[i] * bilinear(grids[1], footings[i]) + wind[count + i] * bilinear(grids[2], footings[i]);
    /* The wind's terms have both signs, and so near underflow their sum is noise. */
    if (fabs(value) < 1e-300) value = 0;
    target[i] = weights[i] * (onto ? target[i] + value : value);
  }
  RESTORE_SUBNORMALS;
}
