/* For each row, sums[row] = Σ mass·|error|. For the first `judged` rows, also sums[rows + row], the sum of the
   squares of the error over the density, where no density counts as less than the row's floor. */
void measure_errors(int64_t size, int64_t rows, int64_t judged, const double *mass, const double *floors,
                    const double *before, const double *after, const double *error, double *sums)
{
    FLUSH_SUBNORMALS;
    for (int64_t row = 0; row < rows; row++, before += size, after += size, error += size) {
        double total = 0, squares = 0;
        #pragma omp simd reduction(+: total)
        for (int64_t i = 0; i < size; i++) total += mass[i] * fabs(error[i]);
        if (row < judged) {
            #pragma omp simd reduction(+: squares)
            for (int64_t i = 0; i < size; i++) {
                const double share = error[i] / (MAX(fabs(before[i]), fabs(after[i])) + floors[row]);
                squares += share * share;
            }
        }
        sums[row] = total, sums[rows + row] = squares;
    }
    RESTORE_SUBNORMALS;
}
