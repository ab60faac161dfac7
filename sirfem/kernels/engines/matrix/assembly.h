/* What the assemblers share. They build a matrix LANES nearby rows at a time. A row's sums run in the order
   of the cells and take nothing from the other lanes, so it is the same to the last bit on any number of
   ranks.

   Defined before this file: CORNERS; the rule's POINTS, WEIGHT and shape functions SHAPE; the corners of a
   cell's CHILDREN as weights SPLIT on its own; the cell's EDGES as pairs EDGE; FIELDS and `evaluate`. */

typedef struct {
  double x, y;
} Point;
typedef struct {
  int32_t vertex[CORNERS];
} Cell;

/* A cell or a part of one. Its Jacobian is interpolated from the corners, which is exact. */
typedef struct {
  double x[CORNERS], y[CORNERS], jacobian[CORNERS];
} Piece;

/* Each row has its kernel's centre, the longest and shortest way to the rim, and the kernel's fields. */
enum { CENTRE_X, CENTRE_Y, REACH, LEAST_REACH, FIRST_FIELD };

typedef struct {
  lanes row[FIRST_FIELD];
  samples field[FIELDS];
} Rows;

static Rows load_rows(const double *const *parameters, const int32_t *rows) {
  Rows loaded;
  for (int k = 0; k < FIRST_FIELD; k++) loaded.row[k] = gather(parameters[k], rows);
  for (int k = 0; k < FIELDS; k++) loaded.field[k] = repeated(gather(parameters[FIRST_FIELD + k], rows));
  return loaded;
}

INLINE Piece piece_of(const Point *points, Cell cell) {
  Piece p;
  UNROLLED for (int k = 0; k < CORNERS; k++) {
    p.x[k] = points[cell.vertex[k]].x;
    p.y[k] = points[cell.vertex[k]].y;
  }
  UNROLLED for (int k = 0; k < CORNERS; k++) {
#if CORNERS == 2
    p.jacobian[k] = fabs(p.x[1] - p.x[0]);
#else
    const int o = CORNERS == 4 ? k : 0, a = o ^ 1, b = o ^ 2;
    const double parallelogram =
        (p.x[a] - p.x[o]) * (p.y[b] - p.y[o]) - (p.y[a] - p.y[o]) * (p.x[b] - p.x[o]);
    p.jacobian[k] = fabs(parallelogram) / (CORNERS == 4 ? 1 : 2);
#endif
  }
  return p;
}

/* The entries of one block, while they are summed. */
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
  real *values;
} Output;

/* Append the block's entries, times `scale`, but for columns that are not wanted or hold only zeros. */
static void store(Entries *entries, const uint8_t *wanted, lanes scale, Output out, int64_t block) {
  int64_t place = out.starts[block];
  for (int64_t k = 0; k < entries->count; k++) {
    const lanes value = scale * entries->value[k];
    entries->slot[entries->vertex[k]] = 0;
    if (!wanted[entries->vertex[k]] || !any(value != 0)) continue;
    out.columns[place] = entries->vertex[k];
    EACH_LANE(l) out.values[place * LANES + l] = value[l];
    place++;
  }
  out.starts[block + 1] = place;
  entries->count = 0;
}
