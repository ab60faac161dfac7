/* Substitution with sparse LU factors, for several right-hand sides in one pass over the factors. */

#define AT_ONCE 4
typedef double lanes __attribute__((vector_size(8 * AT_ONCE), aligned(8)));

/* The factors come without their diagonals, and the upper one's rows last first, so that it too is read forwards.
   Vertex i is their row `places[i]`. */
#define ARGUMENTS(type) \
    int64_t size, const int32_t *places, const double *pivots, \
    const int64_t *lower_starts, const int32_t *lower_columns, const double *lower, \
    const int64_t *upper_starts, const int32_t *upper_columns, const double *upper, \
    type *x, int64_t vectors, double *const *fields

/* Four sums, so that one addition need not wait for the last. */
#define ROW_TIMES(type, row, starts, columns, values) ({ \
    type a = {0}, b = {0}, c = {0}, d = {0}; \
    int64_t k = starts[row]; \
    for (; k + 3 < starts[row + 1]; k += 4) { \
        a += values[k] * x[columns[k]]; \
        b += values[k + 1] * x[columns[k + 1]]; \
        c += values[k + 2] * x[columns[k + 2]]; \
        d += values[k + 3] * x[columns[k + 3]]; \
    } \
    for (; k < starts[row + 1]; k++) a += values[k] * x[columns[k]]; \
    (a + b) + (c + d); })

#define SUBSTITUTE(type) \
    for (int64_t i = 0; i < size; i++) x[i] -= ROW_TIMES(type, i, lower_starts, lower_columns, lower); \
    for (int64_t row = 0, i = size - 1; row < size; row++, i--) \
        x[i] = (x[i] - ROW_TIMES(type, row, upper_starts, upper_columns, upper)) / pivots[i]

static inline void load(int64_t size, const int32_t *places, lanes *x, int64_t vectors, double *const *fields)
{
    for (int64_t i = 0; i < size; i++)
        for (int v = 0; v < AT_ONCE; v++) x[places[i]][v] = v < vectors ? fields[v][i] : 0;
}

static inline void store(int64_t size, const int32_t *places, lanes *x, int64_t vectors, double *const *fields)
{
    for (int64_t i = 0; i < size; i++)
        for (int v = 0; v < vectors; v++) fields[v][i] = x[places[i]][v];
}

void substitute(ARGUMENTS(lanes))
{
    FLUSH_SUBNORMALS;
    load(size, places, x, vectors, fields);
    SUBSTITUTE(lanes);
    store(size, places, x, vectors, fields);
    RESTORE_SUBNORMALS;
}

void substitute_one(ARGUMENTS(double))
{
    FLUSH_SUBNORMALS;
    for (int64_t i = 0; i < size; i++) x[places[i]] = fields[0][i];
    SUBSTITUTE(double);
    for (int64_t i = 0; i < size; i++) fields[0][i] = x[places[i]];
    RESTORE_SUBNORMALS;
}

/* The rows of the factors are the columns of their transposes. */
void substitute_transposed(ARGUMENTS(lanes))
{
    FLUSH_SUBNORMALS;
    load(size, places, x, vectors, fields);
    for (int64_t i = 0, row = size - 1; i < size; i++, row--) {
        const lanes known = x[i] /= pivots[i];
        for (int64_t k = upper_starts[row]; k < upper_starts[row + 1]; k++) x[upper_columns[k]] -= upper[k] * known;
    }
    for (int64_t i = size - 1; i >= 0; i--) {
        const lanes known = x[i];
        for (int64_t k = lower_starts[i]; k < lower_starts[i + 1]; k++) x[lower_columns[k]] -= lower[k] * known;
    }
    store(size, places, x, vectors, fields);
    RESTORE_SUBNORMALS;
}
