/* A built-in kernel. `shared` holds a number of pieces, then the profile at their ends. A STRAIGHT profile
   has one piece. */

enum { STRETCH_XX, STRETCH_XY, STRETCH_YY, HEIGHT, WIND_X, WIND_Y, FIELDS };

/* G at z = x − y. */
INLINE samples evaluate(const double *shared, const samples *field, samples zx, samples zy) {
  const double *table = shared + 1;
  const samples u = field[STRETCH_XX] * zx + field[STRETCH_XY] * zy;
  const samples v = field[STRETCH_XY] * zx + field[STRETCH_YY] * zy;
  const samples square = u * u + (v * v + (real)1e-36);
  samples r, profile;
#pragma omp simd
  for (int l = 0; l < SAMPLES; l++) r[l] = SINGLE ? sqrtf(square[l]) : sqrt(square[l]);
  if (STRAIGHT) {
    profile = (real)table[0] + (real)(table[1] - table[0]) * r;
  } else {
#pragma GCC unroll 1
    for (int l = 0; l < SAMPLES; l++) {
      const double place = (r[l] < 1 ? r[l] : 1) * shared[0];
      const int piece = (int)place;
      profile[l] = table[piece] + (table[piece + 1] - table[piece]) * (place - piece);
    }
  }
  const samples value = field[HEIGHT] * profile * (1 + (field[WIND_X] * u + field[WIND_Y] * v) / r);
  /* Straight against a wind of strength 1 the value is 0, give or take a rounding. */
  return (samples)((sample_mask)value & (r < 1) & (value > 0));
}
