/* Substitution with sparse LU factors, for several right-hand sides in one pass over the factors. */

#define AT_ONCE 4
typedef double lanes __attribute__((vector_size(8 * AT_ONCE), aligned(8)));

static inline lanes row_times(int64_t row, const int64_t *starts, const int32_t *columns, const double *values,
                              const lanes *x)
{
    lanes even = {0}, odd = {0}; /* two sums, so that one addition need not wait for the last */
    int64_t k = starts[row];
    for (; k + 1 < starts[row + 1]; k += 2) {
        even += values[k] * x[columns[k]];
        odd += values[k + 1] * x[columns[k + 1]];
    }
    if (k < starts[row + 1]) even += values[k] * x[columns[k]];
    return even + odd;
}

/* The factors come without their diagonals. Vertex i is their row `places[i]`. */
void substitute(int64_t size, const int32_t *places, const double *pivots,
                const int64_t *lower_starts, const int32_t *lower_columns, const double *lower,
                const int64_t *upper_starts, const int32_t *upper_columns, const double *upper,
                lanes *x, int64_t vectors, double *const *fields)
{
    FLUSH_SUBNORMALS;
    for (int64_t i = 0; i < size; i++)
        for (int v = 0; v < AT_ONCE; v++) x[places[i]][v] = v < vectors ? fields[v][i] : 0;
    for (int64_t i = 0; i < size; i++) x[i] -= row_times(i, lower_starts, lower_columns, lower, x);
    /* The upper factor's rows are stored last first, so that it too is read forwards. */
    for (int64_t k = 0, i = size - 1; k < size; k++, i--)
        x[i] = (x[i] - row_times(k, upper_starts, upper_columns, upper, x)) / pivots[i];
    for (int64_t i = 0; i < size; i++)
        for (int v = 0; v < vectors; v++) fields[v][i] = x[places[i]][v];
    RESTORE_SUBNORMALS;
}
