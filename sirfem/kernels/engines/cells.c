/* Cells put in an order and a form that depend on their coordinates alone, and so not on the partition. */

typedef struct {
  double x, y;
} Point;

/* The places of points along a Hilbert curve through the square from (left, bottom) with this side. */
void curve_keys(int64_t count, const Point *points, double left, double bottom, double side, int64_t *keys) {
  enum { BITS = 30 };
  const double scale = ((1 << BITS) - 1) / side;
#pragma omp simd
  for (int64_t k = 0; k < count; k++) {
    uint32_t x = (int32_t)((points[k].x - left) * scale), y = (int32_t)((points[k].y - bottom) * scale);
    uint32_t high = 0, low = 0;
#pragma GCC unroll 30
    for (int bit = BITS - 1; bit >= 0; bit--) {
      const uint32_t right = x >> bit & 1, up = y >> bit & 1;
      high = high << 2 | low >> 30;
      low = low << 2 | ((3 * right) ^ up);
      const uint32_t mirror = -(right & ~up), swap = (x ^ y) & (up - 1);
      x ^= mirror ^ swap, y ^= mirror ^ swap;
    }
    keys[k] = (int64_t)high << 32 | low;
  }
}

INLINE void sort_pair(const Point *points, int32_t *a, int32_t *b) {
  const Point p = points[*a], q = points[*b];
  const int32_t swap = (*a ^ *b) & -((q.x < p.x) | ((q.x == p.x) & (q.y < p.y)));
  *a ^= swap, *b ^= swap;
}

/* Start each cell at its least corner. A quadrilateral's corners 0 and 3 stay opposite. */
static void sort_corners(int64_t corners, const Point *points, int32_t *vertex) {
  if (corners == 4) {
    int32_t given[4], least = vertex[0];
    memcpy(given, vertex, sizeof given);
    for (int k = 1; k < 4; k++) sort_pair(points, &least, &vertex[k]);
    for (int first = 0; first < 4; first++)
      if (given[first] == least)
        for (int k = 0; k < 4; k++) vertex[k] = given[k ^ first];
  } else {
    if (corners == 3) sort_pair(points, &vertex[1], &vertex[2]);
    sort_pair(points, &vertex[0], &vertex[1]);
  }
  if (corners > 2) sort_pair(points, &vertex[1], &vertex[2]);
}

/* Sort each cell's corners, and give its centre. */
void centre_cells(int64_t count, int64_t corners, const Point *points, int32_t *vertices, Point *centres) {
  for (int64_t cell = 0; cell < count; cell++) {
    int32_t *vertex = vertices + cell * corners;
    sort_corners(corners, points, vertex);
    Point sum = {0, 0};
    for (int k = 0; k < corners; k++) sum.x += points[vertex[k]].x, sum.y += points[vertex[k]].y;
    centres[cell] = (Point){sum.x / corners, sum.y / corners};
  }
}

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double distance(Point p, Point q) {
  return sqrt((p.x - q.x) * (p.x - q.x) + (p.y - q.y) * (p.y - q.y));
}

/* Each cell's length or area, and its size h: a triangle's middle edge, a quadrilateral's longer side. */
void measure_cells(int64_t count, int64_t corners, const Point *points, const int32_t *vertices,
                   double *areas, double *sizes) {
  for (int64_t cell = 0; cell < count; cell++) {
    const int32_t *vertex = vertices + cell * corners;
    const Point a = points[vertex[0]], b = points[vertex[1]];
    const double ab = areas[cell] = sizes[cell] = distance(a, b);
    if (corners == 2) continue;
    const Point c = points[vertex[2]], d = points[vertex[corners - 1]];
    const double ac = distance(a, c), bd = distance(b, d);
    areas[cell] = fabs((d.x - a.x) * (c.y - b.y) - (d.y - a.y) * (c.x - b.x)) / 2;
    sizes[cell] = corners == 3 ? larger(smaller(ab, ac), smaller(larger(ab, ac), bd))
                               : larger(ab + distance(c, d), ac + bd) / 2;
  }
}

static Circle around(const Circle *circles, int64_t count) {
  double left = INFINITY, right = -INFINITY, bottom = INFINITY, top = -INFINITY, radius = 0;
  for (const Circle *c = circles; c < circles + count; c++) {
    left = smaller(left, c->x - c->radius), right = larger(right, c->x + c->radius);
    bottom = smaller(bottom, c->y - c->radius), top = larger(top, c->y + c->radius);
  }
  const Point centre = {(left + right) / 2, (bottom + top) / 2};
  for (const Circle *c = circles; c < circles + count; c++)
    radius = larger(radius, distance(centre, (Point){c->x, c->y}) + c->radius);
  return (Circle){centre.x, centre.y, radius * (1 + 1e-9)};
}

/* Fill in the circles of all levels. */
void build_tree(int64_t count, int64_t corners, const Point *points, const int32_t *vertices,
                const Point *centres, Circle *circles, int32_t *scratch) {
  for (int64_t cell = 0; cell < count; cell++) {
    double radius = 0;
    for (int k = 0; k < corners; k++)
      radius = larger(radius, distance(centres[cell], points[vertices[cell * corners + k]]));
    circles[cell] = (Circle){centres[cell].x, centres[cell].y, radius * (1 + 1e-9)};
  }
  const Tree tree = tree_of(count, circles, scratch);
  for (int level = 1; level < tree.levels; level++)
    for (int64_t parent = tree.start[level], child = tree.start[level - 1]; parent < tree.start[level + 1];
         parent++, child += FAN)
      circles[parent] = around(circles + child, smaller(FAN, tree.start[level] - child));
}

/* Mark the cells that may meet any of the regions. */
void mark_cells(int64_t count, const Circle *circles, int32_t *scratch, int64_t regions, const Circle *region,
                uint8_t *marks) {
  Tree tree = tree_of(count, circles, scratch);
  const lanes zero = {0};
  for (const Circle *c = region; c < region + regions; c++) {
    const int64_t found = find_cells(&tree, zero + c->x, zero + c->y, zero + c->radius);
    for (int64_t k = 0; k < found; k++) marks[tree.found[k]] = 1;
  }
}
