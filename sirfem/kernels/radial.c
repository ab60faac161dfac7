/* A built-in kernel. `shared` holds a number of pieces, then the profile at their ends. */

enum { STRETCH_XX, STRETCH_XY, STRETCH_YY, HEIGHT, WIND_X, WIND_Y, FIELDS };

/* G at z = x − y. */
INLINE lanes evaluate(const double *shared, const lanes *field, lanes zx, lanes zy) {
  const double pieces = shared[0], *table = shared + 1;
  const lanes u = field[STRETCH_XX] * zx + field[STRETCH_XY] * zy;
  const lanes v = field[STRETCH_XY] * zx + field[STRETCH_YY] * zy;
  const lanes r = root(u * u + v * v + 1e-300);
  const mask inside = r < 1;
  lanes profile;
  if (pieces == 1) {
    profile = table[0] + (table[1] - table[0]) * r;
  } else {
    const lanes place = only(inside, r) * pieces;
    EACH_LANE(l) {
      const int piece = (int)place[l];
      profile[l] = table[piece] + (table[piece + 1] - table[piece]) * (place[l] - piece);
    }
  }
  const lanes value = field[HEIGHT] * profile * (1 + (field[WIND_X] * u + field[WIND_Y] * v) / r);
  /* Straight against a wind of strength 1 the value is 0, give or take a rounding. */
  return only(inside & (value > 0), value);
}
