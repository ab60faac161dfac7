/* A kernel's matrix by quadrature on the cells. */

/* The largest radius of a piece, as a share of the least reach: `centre` at the centre, growing by `growth`
   times the distance up to `most`, and `rim` where the rim cuts the piece. */
typedef struct {
  double centre, growth, most, rim;
} Fineness;

typedef struct {
  Rows rows;
  const double *shared;
  Fineness fineness;
  double fine_anywhere; /* a radius at which no lane splits a piece */
} Block;

INLINE double blend(const double *weights, const double *at_corners) {
  double sum = weights[0] * at_corners[0];
  UNROLLED for (int k = 1; k < CORNERS; k++) sum += weights[k] * at_corners[k];
  return sum;
}

/* The shape function k at the points from q on that a vector holds. Past the last point it is the first's. */
INLINE samples shape_at(int q, int k) {
  samples result;
  UNROLLED for (int l = 0; l < SAMPLES; l++) result[l] = SHAPE[(q + l / LANES) % POINTS][k];
  return result;
}

/* Their weights. Past the last point it is 0. */
INLINE samples weight_at(int q) {
  samples result;
  UNROLLED for (int l = 0; l < SAMPLES; l++) result[l] = q + l / LANES < POINTS ? WEIGHT[q + l / LANES] : 0;
  return result;
}

/* Never inlined: two copies might round differently, and which one a row meets depends on its block. */
static __attribute__((noinline, noclone)) void apply_rule(const Block *block, const Piece *p, mask active,
                                                          lanes *moments) {
  samples corner_x[CORNERS], corner_y[CORNERS], sums[CORNERS] = {0};
  UNROLLED for (int k = 0; k < CORNERS; k++) {
    corner_x[k] = repeated(block->rows.row[CENTRE_X] - p->x[k]);
    corner_y[k] = repeated(block->rows.row[CENTRE_Y] - p->y[k]);
  }
  UNROLLED for (int q = 0; q < POINTS; q += SAMPLES / LANES) {
    samples zx = shape_at(q, 0) * corner_x[0], zy = shape_at(q, 0) * corner_y[0];
    samples jacobian = shape_at(q, 0) * (real)p->jacobian[0];
    UNROLLED for (int k = 1; k < CORNERS; k++) {
      zx += shape_at(q, k) * corner_x[k], zy += shape_at(q, k) * corner_y[k];
      jacobian += shape_at(q, k) * (real)p->jacobian[k];
    }
    samples value = evaluate(block->shared, block->rows.field, zx, zy);
    if (CORNERS == 4) value *= jacobian;
    UNROLLED for (int k = 0; k < CORNERS; k++) sums[k] += weight_at(q) * shape_at(q, k) * value;
  }
  const double constant_jacobian = CORNERS == 4 ? 1 : p->jacobian[0];
  UNROLLED for (int k = 0; k < CORNERS; k++) moments[k] = only(active, constant_jacobian * summed(sums[k]));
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

INLINE mask reached(const Block *block, Circle circle) {
  return within(circle, block->rows.row[CENTRE_X], block->rows.row[CENTRE_Y], block->rows.row[REACH]);
}

INLINE mask too_coarse(const Block *block, Circle circle) {
  const Fineness f = block->fineness;
  const lanes least = block->rows.row[LEAST_REACH];
  const lanes distance =
      root(squared_distance(block->rows.row[CENTRE_X], block->rows.row[CENTRE_Y], circle.x, circle.y));
  return (circle.radius > f.centre * least + f.growth * distance) | (circle.radius > f.most * least) |
         ((circle.radius > f.rim * least) & (distance + circle.radius > least));
}

/* The integrals of G times the piece's shape functions, in the active lanes. Each lane splits as it needs. */
static void integrate(const Block *block, const Piece *p, Circle circle, mask active, lanes *moments) {
  active &= reached(block, circle);
  const mask split = circle.radius > block->fine_anywhere ? active & too_coarse(block, circle) : (mask){0};
  if (any(active & ~split))
    apply_rule(block, p, active & ~split, moments);
  else
    for (int k = 0; k < CORNERS; k++) moments[k] = (lanes){0};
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
void assemble(int64_t cell_count, const Circle *circles, int32_t *scratch, const Point *points,
              const Cell *cells, int64_t blocks, const int32_t *rows, const double *const *parameters,
              const double *shared, const uint8_t *wanted, int32_t *slots, int32_t *slot_vertices,
              lanes *slot_values, int64_t *starts, int32_t *columns, real *values, const Fineness *fineness,
              const double *targets, double *sums) {
  Tree tree = tree_of(cell_count, circles, scratch);
  Entries entries = {0, slots, slot_vertices, slot_values};
  Block block = {.shared = shared, .fineness = *fineness};
  const double finest = fmin(fineness->centre, fmin(fineness->most, fineness->rim));
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    block.rows = load_rows(parameters, rows);
    block.fine_anywhere = INFINITY;
    EACH_LANE(l) block.fine_anywhere = fmin(block.fine_anywhere, finest * block.rows.row[LEAST_REACH][l]);
    lanes sum = {0};
    const int64_t found =
        find_cells(&tree, block.rows.row[CENTRE_X], block.rows.row[CENTRE_Y], block.rows.row[REACH]);
    for (int64_t k = 0; k < found; k++) {
      const Cell cell = cells[tree.found[k]];
      const Piece piece = piece_of(points, cell);
      lanes moments[CORNERS];
      const Circle circle = circles[tree.found[k]];
      if (circle.radius > block.fine_anywhere)
        integrate(&block, &piece, circle, ~(mask){0}, moments);
      else
        apply_rule(&block, &piece, reached(&block, circle), moments);
      UNROLLED for (int c = 0; c < CORNERS; c++) {
        if (wanted[cell.vertex[c]]) sum += moments[c];
        if (starts) *entry(&entries, cell.vertex[c]) += moments[c];
      }
    }
    scatter(sum, sums, rows);
    const lanes scale = targets ? only(sum > 0, gather(targets, rows) / sum) : (lanes){0} + 1;
    if (starts) store(&entries, wanted, scale, (Output){starts, columns, values}, b);
  }
}
