/* Rounding a table at random, with no bias, so that every row and column keeps its whole sum.

   The entries that are not whole are edges between rows and columns. Adding and taking by turns round a cycle
   keeps all sums, and makes one more entry whole. Rows come one at a time, so the graph stays small. */

typedef struct {
  int64_t *table, columns, unit;
  int64_t *open, count; /* the rows that still have fractions */
  int64_t *path, *depth; /* of a search; nodes are the columns, and then the places in `open` */
} graph;

static inline int64_t *entry(const graph *g, int64_t a, int64_t b) {
  return g->table + g->open[(a > b ? a : b) - g->columns] * g->columns + (a > b ? b : a);
}

/* Search on from path[length − 1]. Returns the length of a path that has come back to path[*from], or 0. */
static int64_t find_cycle(graph *g, int64_t length, int64_t *from) {
  const int64_t node = g->path[length - 1], is_row = node >= g->columns;
  g->depth[node] = length;
  for (int64_t other = is_row ? 0 : g->columns; other < g->columns + (is_row ? 0 : g->count); other++) {
    if (!(*entry(g, node, other) & (g->unit - 1)) || (length > 1 && other == g->path[length - 2])) continue;
    g->path[length] = other;
    if (g->depth[other]) return *from = g->depth[other] - 1, length;
    const int64_t found = find_cycle(g, length + 1, from);
    if (found) return found;
  }
  return 0;
}

/* Entries are in parts of `unit`, a power of 2. `work` has room for 6 (columns + 2) numbers. */
void round_table(uint64_t use, double t, int64_t run, int64_t rows, int64_t columns, int64_t unit, int64_t *table,
                 int64_t *work) {
  graph g = {table, columns, unit, work, 0, work + columns + 2, work + 4 * (columns + 2)};
  const key k = key_of(use, t);
  for (int64_t row = 0; row < rows; row++) {
    stream s = {k, row, run, 0, 0};
    g.open[g.count++] = row;
    for (;;) {
      int64_t from, up = unit, down = unit;
      memset(g.depth, 0, (columns + g.count) * sizeof *g.depth);
      g.path[0] = columns + g.count - 1;
      const int64_t to = find_cycle(&g, 1, &from);
      if (!to) break;
      for (int64_t j = from; j < to; j++) {
        const int64_t part = *entry(&g, g.path[j], g.path[j + 1]) & (unit - 1);
        const int64_t room = j % 2 ? part : unit - part;
        up = room < up ? room : up, down = unit - room < down ? unit - room : down;
      }
      const int64_t shift = next(&s).u * (up + down) < down ? up : -down;
      for (int64_t j = from; j < to; j++) *entry(&g, g.path[j], g.path[j + 1]) += j % 2 ? -shift : shift;
    }
    int64_t kept = 0;
    for (int64_t j = 0; j < g.count; j++) {
      int64_t parts = 0;
      for (int64_t column = 0; column < columns; column++) parts |= table[g.open[j] * columns + column];
      if (parts & (unit - 1)) g.open[kept++] = g.open[j];
    }
    g.count = kept;
  }
}
