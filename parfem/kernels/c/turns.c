/* Where a field's slope changes sign sharply. */

/* For each cell, the lesser of the steepest rise and fall along an axis in the steep cells around it.
 *
 * `table` gives slopes on the reference cell, as [direction][corner][node]. `steps` turn those into
 * changes from node to node, as [cell][direction][axis]. `around` is [vertex][axis][rise or fall],
 * and starts as zero.
 */
void sharpest_turns(int64_t cells, int64_t with_values, const int64_t *shape, double least,
                    const int32_t *of_cells, const double *values, const double *table,
                    const double *steps, double *around, double *out)
{
  const int64_t directions = shape[0], corners = shape[1], nodes = shape[2], axes = shape[3];
  for (int64_t cell = 0; cell < with_values; ++cell) {
    const int32_t *own = of_cells + cell * nodes;
    double local[nodes], low = values[own[0]], high = low, ends[6] = {0};
    for (int64_t n = 0; n < nodes; ++n) {
      local[n] = values[own[n]];
      low = local[n] < low ? local[n] : low;
      high = local[n] > high ? local[n] : high;
    }
    if (!(high - low > least)) continue;
    for (int64_t corner = 0; corner < corners; ++corner) {
      double changes[3] = {0};
      for (int64_t d = 0; d < directions; ++d) {
        double slope = 0;
        for (int64_t n = 0; n < nodes; ++n) slope += table[(d * corners + corner) * nodes + n] * local[n];
        for (int64_t a = 0; a < axes; ++a) changes[a] += slope * steps[(cell * directions + d) * axes + a];
      }
      for (int64_t k = 0; k < 2 * axes; ++k) {
        const double change = k % 2 ? -changes[k / 2] : changes[k / 2];
        ends[k] = change > ends[k] ? change : ends[k];
      }
    }
    for (int64_t corner = 0; corner < corners; ++corner) {
      double *at = around + 2 * axes * own[corner];
      for (int64_t k = 0; k < 2 * axes; ++k) at[k] = ends[k] > at[k] ? ends[k] : at[k];
    }
  }
  for (int64_t cell = 0; cell < cells; ++cell) {
    double ends[6] = {0};
    for (int64_t corner = 0; corner < corners; ++corner) {
      const double *at = around + 2 * axes * of_cells[cell * nodes + corner];
      for (int64_t k = 0; k < 2 * axes; ++k) ends[k] = at[k] > ends[k] ? at[k] : ends[k];
    }
    out[cell] = 0;
    for (int64_t k = 0; k < 2 * axes; k += 2) {
      const double turn = ends[k] < ends[k + 1] ? ends[k] : ends[k + 1];
      out[cell] = turn > out[cell] ? turn : out[cell];
    }
  }
}
