/* The matrix of a kernel, built LANES nearby rows at a time. A row's sums run in the order of the cells and
   take nothing from the other lanes, so its entries are the same to the last bit on any number of ranks.

   Defined before this file: CORNERS; the rule's POINTS, WEIGHT and shape functions SHAPE; the corners of a
   cell's CHILDREN as weights SPLIT on its own; the cell's EDGES as pairs EDGE; FIELDS and `evaluate`. */

typedef struct { double x, y; } Point;
typedef struct { int32_t vertex[CORNERS]; } Cell;

/* A cell or a part of one. Its Jacobian is interpolated from the corners, which is exact. */
typedef struct { double x[CORNERS], y[CORNERS], jacobian[CORNERS]; } Piece;

/* What each row has: the centre of its kernel, the longest and shortest way to the rim, the kernel's fields. */
enum { CENTRE_X, CENTRE_Y, REACH, LEAST_REACH, FIRST_FIELD, PARAMETERS = FIRST_FIELD + FIELDS };

/* The largest radius of a piece, as a share of the least reach: `centre` at the centre, growing by `growth`
   times the distance up to `most`, and `rim` where the rim cuts the piece. */
typedef struct { double centre, growth, most, rim; } Fineness;

typedef struct {
  lanes row[PARAMETERS];
  const double *shared;
  Fineness fineness;
  double fine_anywhere; /* a radius at which no lane splits a piece */
} Block;

static void load_rows(Block *block, const double *const *parameters, const int32_t *rows) {
  for (int k = 0; k < PARAMETERS; k++) block->row[k] = gather(parameters[k], rows);
}

INLINE Piece piece_of(const Point *points, Cell cell) {
  Piece p;
  UNROLLED for (int k = 0; k < CORNERS; k++) p.x[k] = points[cell.vertex[k]].x, p.y[k] = points[cell.vertex[k]].y;
  UNROLLED for (int k = 0; k < CORNERS; k++) {
#if CORNERS == 2
    p.jacobian[k] = fabs(p.x[1] - p.x[0]);
#else
    const int o = CORNERS == 4 ? k : 0, a = o ^ 1, b = o ^ 2;
    const double parallelogram = (p.x[a] - p.x[o]) * (p.y[b] - p.y[o]) - (p.y[a] - p.y[o]) * (p.x[b] - p.x[o]);
    p.jacobian[k] = fabs(parallelogram) / (CORNERS == 4 ? 1 : 2);
#endif
  }
  return p;
}

INLINE double blend(const double *weights, const double *at_corners) {
  double sum = weights[0] * at_corners[0];
  UNROLLED for (int k = 1; k < CORNERS; k++) sum += weights[k] * at_corners[k];
  return sum;
}

/* ---- The survey: what a row sees of the mesh ---- */

/* For each row, the covariance (xx, xy, yy) that interpolation adds, averaged over the cells within `width`,
   and whether a coast may be within `radius`. Returns a bound on the columns of all blocks together. */
int64_t survey(int64_t cell_count, const Circle *circles, int32_t *scratch, const Point *points,
               const Cell *cells, const uint8_t *on_coast, int64_t blocks, const int32_t *rows, const double *x,
               const double *y, double radius, double width, int32_t *last_block, double *const *covariance,
               uint8_t *coastal) {
  Tree tree = tree_of(cell_count, circles, scratch);
  const lanes zero = {0};
  int64_t columns = 0;
  for (int64_t b = 1; b <= blocks; b++, rows += LANES) {
    const lanes row_x = gather(x, rows), row_y = gather(y, rows);
    lanes total = zero + 1e-300, xx = zero, xy = zero, yy = zero;
    mask near_coast = {0};
    const int64_t found = find_cells(&tree, row_x, row_y, zero + radius);
    for (int64_t k = 0; k < found; k++) {
      const int32_t cell = tree.found[k];
      const Circle circle = circles[cell];
      const Piece p = piece_of(points, cells[cell]);
      double area = 0, edges_xx = 0, edges_xy = 0, edges_yy = 0;
      UNROLLED for (int c = 0; c < CORNERS; c++) {
        columns += last_block[cells[cell].vertex[c]] != b;
        last_block[cells[cell].vertex[c]] = b;
        area += p.jacobian[c];
      }
      UNROLLED for (int e = 0; e < EDGES; e++) {
        const double dx = p.x[EDGE[e][0]] - p.x[EDGE[e][1]], dy = p.y[EDGE[e][0]] - p.y[EDGE[e][1]];
        edges_xx += dx * dx, edges_xy += dx * dy, edges_yy += dy * dy;
      }
      const double falloff = 1 / ((width + circle.radius) * (width + circle.radius));
      const lanes closeness = 1 - falloff * squared_distance(row_x, row_y, circle.x, circle.y);
      const lanes weight = only(closeness > 0, area * closeness * closeness);
      total += weight, xx += weight * edges_xx, xy += weight * edges_xy, yy += weight * edges_yy;
      if (on_coast[cell]) near_coast |= within(circle, row_x, row_y, zero + radius);
    }
    /* A cell's mean covariance is Σ e eᵀ/12 over its edges e, and h²/6 on an interval. */
    total *= CORNERS == 2 ? 6 : 12;
    scatter(xx / total, covariance[0], rows);
    scatter(xy / total, covariance[1], rows);
    scatter(yy / total, covariance[2], rows);
    EACH_LANE(l) coastal[rows[l]] = near_coast[l] != 0;
  }
  return columns;
}

/* ---- The entries of one block, while they are summed ---- */

typedef struct {
  int64_t count;
  int32_t *slot; /* by vertex: one more than its place among the entries, or 0 */
  int32_t *vertex;
  lanes *value;
} Entries;

INLINE lanes *entry(Entries *entries, int32_t vertex) {
  if (!entries->slot[vertex]) {
    entries->vertex[entries->count] = vertex;
    entries->value[entries->count] = (lanes){0};
    entries->slot[vertex] = ++entries->count;
  }
  return &entries->value[entries->slot[vertex] - 1];
}

/* The matrix as it is written: by block a first place, by place a column and LANES values. */
typedef struct {
  int64_t *starts;
  int32_t *columns;
  void *values;
  int single; /* whether the values are floats */
} Output;

/* Append the block's entries, times `scale`, but for columns that are not wanted or hold only zeros. */
static void store(Entries *entries, const uint8_t *wanted, lanes scale, Output out, int64_t block) {
  int64_t place = out.starts[block];
  for (int64_t k = 0; k < entries->count; k++) {
    const lanes value = scale * entries->value[k];
    entries->slot[entries->vertex[k]] = 0;
    if (!wanted[entries->vertex[k]] || !any(value != 0)) continue;
    out.columns[place] = entries->vertex[k];
    if (out.single) EACH_LANE(l) ((float *)out.values)[place * LANES + l] = value[l];
    else ((lanes *)out.values)[place] = value;
    place++;
  }
  out.starts[block + 1] = place;
  entries->count = 0;
}

/* ---- Quadrature on the cells ---- */

INLINE void apply_rule(const Block *block, const Piece *p, mask active, lanes *moments) {
  lanes sums[CORNERS] = {0};
  UNROLLED for (int q = 0; q < POINTS; q++) {
    const lanes zx = block->row[CENTRE_X] - blend(SHAPE[q], p->x), zy = block->row[CENTRE_Y] - blend(SHAPE[q], p->y);
    const double weight = WEIGHT[q] * (CORNERS == 4 ? blend(SHAPE[q], p->jacobian) : p->jacobian[0]);
    const lanes value = weight * evaluate(block->shared, block->row + FIRST_FIELD, zx, zy);
    UNROLLED for (int k = 0; k < CORNERS; k++) sums[k] += SHAPE[q][k] * value;
  }
  UNROLLED for (int k = 0; k < CORNERS; k++) moments[k] = only(active, sums[k]);
}

static Circle circle_of(const Piece *p) {
  double x = 0, y = 0, square = 0;
  for (int k = 0; k < CORNERS; k++) x += p->x[k] / CORNERS, y += p->y[k] / CORNERS;
  for (int k = 0; k < CORNERS; k++) {
    const double to_corner = (p->x[k] - x) * (p->x[k] - x) + (p->y[k] - y) * (p->y[k] - y);
    square = to_corner > square ? to_corner : square;
  }
  return (Circle){x, y, sqrt(square)};
}

INLINE mask too_coarse(const Block *block, Circle circle) {
  const Fineness f = block->fineness;
  const lanes least = block->row[LEAST_REACH];
  const lanes distance = root(squared_distance(block->row[CENTRE_X], block->row[CENTRE_Y], circle.x, circle.y));
  return (circle.radius > f.centre * least + f.growth * distance) | (circle.radius > f.most * least) |
         ((circle.radius > f.rim * least) & (distance + circle.radius > least));
}

/* The integrals of G times the piece's shape functions, in the active lanes. Each lane splits as it needs. */
static void integrate(const Block *block, const Piece *p, Circle circle, mask active, lanes *moments) {
  active &= within(circle, block->row[CENTRE_X], block->row[CENTRE_Y], block->row[REACH]);
  const mask split = circle.radius > block->fine_anywhere ? active & too_coarse(block, circle) : (mask){0};
  if (any(active & ~split)) apply_rule(block, p, active & ~split, moments);
  else for (int k = 0; k < CORNERS; k++) moments[k] = (lanes){0};
  if (!any(split)) return;
  for (int c = 0; c < CHILDREN; c++) {
    Piece child;
    lanes part[CORNERS];
    for (int k = 0; k < CORNERS; k++) {
      child.x[k] = blend(SPLIT[c][k], p->x), child.y[k] = blend(SPLIT[c][k], p->y);
      child.jacobian[k] = blend(SPLIT[c][k], p->jacobian) / CHILDREN;
    }
    integrate(block, &child, circle_of(&child), split, part);
    for (int k = 0; k < CORNERS; k++)
      for (int j = 0; j < CORNERS; j++) moments[j] += SPLIT[c][k][j] * part[k];
  }
}

/* K_ij = ∫ G(x_i, y) φ_j(y) dy for the wanted columns j. Writes each row's sum to `sums`. With `starts`, also
   writes the matrix, and with `targets` scales each row so that it has that sum. */
void assemble(int64_t cell_count, const Circle *circles, int32_t *scratch, const Point *points, const Cell *cells,
              int64_t blocks, const int32_t *rows, const double *const *parameters, const double *shared,
              const uint8_t *wanted, int32_t *slots, int32_t *slot_vertices, lanes *slot_values, int64_t *starts,
              int32_t *columns, void *values, int64_t single, const Fineness *fineness, const double *targets,
              double *sums) {
  Tree tree = tree_of(cell_count, circles, scratch);
  Entries entries = {0, slots, slot_vertices, slot_values};
  Block block = {.shared = shared, .fineness = *fineness};
  const double finest = fmin(fineness->centre, fmin(fineness->most, fineness->rim));
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    load_rows(&block, parameters, rows);
    block.fine_anywhere = INFINITY;
    EACH_LANE(l) block.fine_anywhere = fmin(block.fine_anywhere, finest * block.row[LEAST_REACH][l]);
    lanes sum = {0};
    const int64_t found = find_cells(&tree, block.row[CENTRE_X], block.row[CENTRE_Y], block.row[REACH]);
    for (int64_t k = 0; k < found; k++) {
      const Cell cell = cells[tree.found[k]];
      const Piece piece = piece_of(points, cell);
      lanes moments[CORNERS];
      integrate(&block, &piece, circles[tree.found[k]], ~(mask){0}, moments);
      UNROLLED for (int c = 0; c < CORNERS; c++) {
        if (wanted[cell.vertex[c]]) sum += moments[c];
        if (starts) *entry(&entries, cell.vertex[c]) += moments[c];
      }
    }
    scatter(sum, sums, rows);
    const lanes scale = targets ? only(sum > 0, gather(targets, rows) / sum) : (lanes){0} + 1;
    if (starts) store(&entries, wanted, scale, (Output){starts, columns, values, single}, b);
  }
}

/* ---- Cubature on the disc ---- */

/* The shape functions of a cell at a point, if the point is in it. */
static int shapes_at(const Piece *p, double x, double y, double *shapes) {
#if CORNERS == 2
  return 0;
#else
  /* Newton's method on the map from the reference cell; on a parallelogram or triangle its first step lands. */
  const double ax = p->x[1] - p->x[0], ay = p->y[1] - p->y[0], bx = p->x[2] - p->x[0], by = p->y[2] - p->y[0];
  const double twist_x = CORNERS == 4 ? p->x[CORNERS - 1] - p->x[2] - ax : 0;
  const double twist_y = CORNERS == 4 ? p->y[CORNERS - 1] - p->y[2] - ay : 0;
  double s = 0.5, t = 0.5, step = 1;
  for (int iteration = 0; iteration < 30 && step > 1e-13; iteration++) {
    const double miss_x = x - p->x[0] - s * ax - t * bx - s * t * twist_x;
    const double miss_y = y - p->y[0] - s * ay - t * by - s * t * twist_y;
    const double sx = ax + t * twist_x, sy = ay + t * twist_y, tx = bx + s * twist_x, ty = by + s * twist_y;
    const double ds = (miss_x * ty - miss_y * tx) / (sx * ty - sy * tx);
    const double dt = (miss_y * sx - miss_x * sy) / (sx * ty - sy * tx);
    s += ds, t += dt, step = fabs(ds) + fabs(dt);
  }
  const double both = CORNERS == 4 ? s * t : 0, all[] = {1 - s - t + both, s - both, t - both, both};
  /* A point within a rounding of an edge is on it. */
  const double tolerance = 1e-10;
  double sum = 0;
  for (int k = 0; k < CORNERS; k++) {
    if (!(all[k] > -tolerance && step < tolerance)) return 0;
    sum += shapes[k] = all[k] > tolerance ? all[k] : 0;
  }
  for (int k = 0; k < CORNERS; k++) shapes[k] /= sum;
  return 1;
#endif
}

/* K_ij = Σ_q ω_q G(x_i, x_i + z_q) φ_j(x_i + z_q). Writes each row's sum to `sums`. */
void assemble_disc(int64_t cell_count, const Circle *circles, int32_t *scratch, const Point *points,
                   const Cell *cells, int64_t blocks, const int32_t *rows, const double *const *parameters,
                   const double *shared, const uint8_t *wanted, int32_t *slots, int32_t *slot_vertices,
                   lanes *slot_values, int64_t *starts, int32_t *columns, void *values, int64_t single,
                   int64_t count, const Point *offsets, const double *weights, double *sums) {
  Tree tree = tree_of(cell_count, circles, scratch);
  Entries entries = {0, slots, slot_vertices, slot_values};
  Block block;
  const lanes zero = {0};
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    load_rows(&block, parameters, rows);
    lanes sum = zero;
    for (int64_t q = 0; q < count; q++) {
      const lanes x = block.row[CENTRE_X] + offsets[q].x, y = block.row[CENTRE_Y] + offsets[q].y;
      const lanes value = weights[q] * evaluate(shared, block.row + FIRST_FIELD, zero - offsets[q].x, zero - offsets[q].y);
      mask sought = ~(mask){0};
      const int64_t found = find_cells(&tree, x, y, zero);
      for (int64_t k = 0; k < found; k++) {
        const Cell cell = cells[tree.found[k]];
        const Piece piece = piece_of(points, cell);
        const mask candidates = sought & within(circles[tree.found[k]], x, y, zero);
        double shapes[CORNERS];
        EACH_LANE(l) {
          if (!candidates[l] || !shapes_at(&piece, x[l], y[l], shapes)) continue;
          for (int c = 0; c < CORNERS; c++) (*entry(&entries, cell.vertex[c]))[l] += value[l] * shapes[c];
          sum[l] += value[l], sought[l] = 0;
        }
      }
    }
    scatter(sum, sums, rows);
    store(&entries, wanted, zero + 1, (Output){starts, columns, values, single}, b);
  }
}

/* G(x_i, x_i + offset) for every row. */
void sample_kernel(int64_t blocks, const int32_t *rows, const double *const *parameters, const double *shared,
                   const Point *offset, double *values) {
  Block block;
  const lanes zero = {0};
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    load_rows(&block, parameters, rows);
    scatter(evaluate(shared, block.row + FIRST_FIELD, zero - offset->x, zero - offset->y), values, rows);
  }
}
