/* What each row sees of the mesh around it. */

/* For each row, the covariance (xx, xy, yy) that interpolation adds, averaged over the cells within `width`,
   and whether a coast may be within `radius`. Returns a bound on the columns of all blocks together. */
int64_t survey(int64_t cell_count, const Circle *circles, int32_t *scratch, const Point *points,
               const Cell *cells, const uint8_t *on_coast, int64_t blocks, const int32_t *rows,
               const double *x, const double *y, double radius, double width, int32_t *last_block,
               double *const *covariance, uint8_t *coastal) {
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
