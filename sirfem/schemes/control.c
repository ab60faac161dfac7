/* For each row, sums[row] = Σ mass·|error|. For the first `judged` rows, also sums[rows + row], the same sum of the
   error over the density, times all that the vertex holds. No density counts as less than its row's floor. */
void measure_errors(int64_t size, int64_t rows, int64_t judged, const double *mass, const double *floors,
                    const double *before, const double *after, const double *error, double *sums)
{
    FLUSH_SUBNORMALS;
    for (int64_t first = 0; first < size; first += 512) {
        const int64_t last = MIN(first + 512, size);
        double held[512] = {0};
        for (int64_t row = 0; row < judged; row++)
            for (int64_t i = first; i < last; i++) held[i - first] += mass[i] * before[row * size + i];
        for (int64_t row = 0, at = 0; row < rows; row++, at += size) {
            double total = 0, local = 0;
            #pragma omp simd reduction(+: total)
            for (int64_t i = first; i < last; i++) total += mass[i] * fabs(error[at + i]);
            if (row < judged) {
                #pragma omp simd reduction(+: local)
                for (int64_t i = first; i < last; i++)
                    local += held[i - first] * (fabs(error[at + i]) / (MAX(before[at + i], after[at + i]) + floors[row]));
            }
            sums[row] += total, sums[rows + row] += local;
        }
    }
    RESTORE_SUBNORMALS;
}
