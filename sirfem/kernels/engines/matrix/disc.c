/* A kernel's matrix by cubature on the disc, in double precision. */

/* The shape functions of a cell at a point, if the point is in it. */
static int shapes_at(const Piece *p, double x, double y, double *shapes) {
#if CORNERS == 2
  return 0;
#else
  /* Newton's method on the map from the reference cell; on a parallelogram or triangle its first step lands.
   */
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
                   lanes *slot_values, int64_t *starts, int32_t *columns, real *values, int64_t count,
                   const Point *offsets, const double *weights, double *sums) {
  Tree tree = tree_of(cell_count, circles, scratch);
  Entries entries = {0, slots, slot_vertices, slot_values};
  const lanes zero = {0};
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    const Rows block = load_rows(parameters, rows);
    lanes sum = zero;
    for (int64_t q = 0; q < count; q++) {
      const lanes x = block.row[CENTRE_X] + offsets[q].x, y = block.row[CENTRE_Y] + offsets[q].y;
      const lanes value =
          weights[q] * evaluate(shared, block.field, zero - offsets[q].x, zero - offsets[q].y);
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
    store(&entries, wanted, zero + 1, (Output){starts, columns, values}, b);
  }
}

/* G(x_i, x_i + offset) for every row. */
void sample_kernel(int64_t blocks, const int32_t *rows, const double *const *parameters, const double *shared,
                   const Point *offset, double *values) {
  const lanes zero = {0};
  for (int64_t b = 0; b < blocks; b++, rows += LANES) {
    const Rows block = load_rows(parameters, rows);
    scatter(evaluate(shared, block.field, zero - offset->x, zero - offset->y), values, rows);
  }
}
