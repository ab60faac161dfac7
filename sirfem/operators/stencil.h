/* The product of a matrix with short rows and several vectors, in one sweep.
   Rows come in slices of LANES, padded to one length and stored by column. Where a slice's rows have
   consecutive neighbours, as in most of a regular mesh, one index serves all its lanes. */

#define MOST_VECTORS 4

typedef struct {
    const int64_t *pick_starts, *column_starts; /* for each slice */
    const lanes *weights;
    const int32_t *picks;   /* which of the weights each column of a slice has; a regular mesh has few */
    const int32_t *columns;
    const int64_t *border;  /* the rows that reach other ranks, ascending, and then the number of rows */
    const double *foreign;  /* what those ranks add to each of them, vector after vector */
    int64_t border_size;
} stencil;

/* Rows first to last of the products with the sources, which are the vectors from `skipped` on, into
   targets that start at row `first`. `*passed` counts the border rows before `first`. */
INLINE void stencil_rows(
    const stencil *matrix, const int vectors, int64_t skipped, int64_t first, int64_t last, int64_t *passed,
    const double *const *sources, double *const *targets)
{
    const lanes *weights = matrix->weights;
    for (int64_t row = first; row < last; row += LANES) {
        const int64_t slice = row / LANES;
        const int64_t width = matrix->pick_starts[slice + 1] - matrix->pick_starts[slice];
        const int32_t *picks = matrix->picks + matrix->pick_starts[slice];
        const int32_t *columns = matrix->columns + matrix->column_starts[slice];
        lanes sums[MOST_VECTORS] = {0};
        if (matrix->column_starts[slice + 1] - matrix->column_starts[slice] == width)
            for (int64_t k = 0; k < width; k++)
                for (int v = 0; v < vectors; v++)
                    sums[v] += weights[picks[k]] * *(const lanes *)(sources[v] + columns[k]);
        else
            for (int64_t k = 0; k < width; k++, columns += LANES)
                for (int v = 0; v < vectors; v++) sums[v] += weights[picks[k]] * gather(sources[v], columns);
        for (int v = 0; v < vectors; v++) {
            const lanes sum = sums[v];
            if (row + LANES <= last)
                *(lanes *)(targets[v] + row - first) = sum;
            else
                for (int lane = 0; row + lane < last; lane++) targets[v][row - first + lane] = sum[lane];
        }
    }
    for (; matrix->border[*passed] < last; ++*passed)
        for (int v = 0; v < vectors; v++)
            targets[v][matrix->border[*passed] - first] += matrix->foreign[(skipped + v) * matrix->border_size + *passed];
}
