/* Vectors of LANES numbers, which the compiler maps onto whatever registers the processor has. */

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int8_t narrow_mask __attribute__((vector_size(LANES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)

INLINE int any(mask m) { return (int64_t)__builtin_convertvector(m, narrow_mask) != 0; }

/* The value in the chosen lanes, and 0 in the others. */
INLINE lanes only(mask chosen, lanes value) { return (lanes)((mask)value & chosen); }

INLINE lanes root(lanes square) {
  lanes result;
#pragma omp simd
  EACH_LANE(l) result[l] = sqrt(square[l]);
  return result;
}

INLINE lanes squared_distance(lanes x, lanes y, double to_x, double to_y) {
  return (x - to_x) * (x - to_x) + (y - to_y) * (y - to_y);
}

INLINE lanes gather(const double *values, const int32_t *indices) {
  lanes result;
  EACH_LANE(l) result[l] = values[indices[l]];
  return result;
}

INLINE void scatter(lanes value, double *values, const int32_t *indices) {
  EACH_LANE(l) values[indices[l]] = value[l];
}
