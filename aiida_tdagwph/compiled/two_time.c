/* The two large sums in a step of the two-time function. Both are bound by memory, so each reads its arrays once. */

#include "lanes.h"

#define ROWS 4  /* of K that are stored side by side */
#define SIDE 4  /* vectors of a row of the history that are summed side by side */

/* For the lags from `first` up to `last`: out[:, lag] = K(lag) (weights in[:, lag]), with arrays (element, column).

   K = T + Tᵀ, plus the `shared` value between any two elements that are not `low`. T is (lag, real or imaginary part,
   packed). It is packed in groups of ROWS rows, each from the vector that holds its diagonal on. */
int phonon_sums(number *out, const number *in, whole elements, whole columns, whole low, const real *weights,
                const real *packed, whole length, const number *shared, whole first, whole last) {
    const whole width = vectors_for(elements);
    numbers *x = room(2 * width * sizeof(numbers)), *y = x + width;
    if (!x) return 1;
    for (whole lag = first; lag < last; lag++) {
        const real *re = packed + 2 * lag * length, *im = re + length;
        number above = {0};
        memset(x, 0, 2 * width * sizeof(numbers));
        for (whole e = 0; e < elements; e++) {
            const number value = {in[e * columns + lag].re * weights[e], in[e * columns + lag].im * weights[e]};
            x[e / LANES].re[e % LANES] = value.re, x[e / LANES].im[e % LANES] = value.im;
            if (e >= low) above.re += value.re, above.im += value.im;
        }
        for (whole row = 0; row < low; row += ROWS) {
            numbers sums[ROWS] = {0}, rows[ROWS];
            UNROLLED for (int r = 0; r < ROWS; r++) {
                const whole e = least(row + r, elements - 1);
                rows[r] = repeated((number){x[e / LANES].re[e % LANES], x[e / LANES].im[e % LANES]});
            }
            for (whole v = row / LANES; v < width; v++) {
                numbers column = {0};
                UNROLLED for (int r = 0; r < ROWS; r++, re += LANES, im += LANES) {
                    const numbers t = {load(re), load(im)};
                    __builtin_prefetch(re + 32 * LANES), __builtin_prefetch(im + 32 * LANES);
                    sums[r] = plus_product(sums[r], t, x[v]);
                    column = plus_product(column, t, rows[r]);
                }
                y[v].re += column.re, y[v].im += column.im;
            }
            UNROLLED for (int r = 0; r < ROWS; r++) {
                const whole e = least(row + r, elements - 1);
                y[e / LANES].re[e % LANES] += total(sums[r].re), y[e / LANES].im[e % LANES] += total(sums[r].im);
            }
        }
        const number common = {shared[lag].re * above.re - shared[lag].im * above.im,
                               shared[lag].re * above.im + shared[lag].im * above.re};
        for (whole e = 0; e < elements; e++)
            out[e * columns + lag] = (number){y[e / LANES].re[e % LANES] + (e >= low) * common.re,
                                              y[e / LANES].im[e % LANES] + (e >= low) * common.im};
    }
    free(x);
    return 0;
}

/* Adds some rows of one element's window to `count` columns, of which the older rows have fewer. */
INLINE void add_rows(number *out, const number *window, whole pitch, whole depth, whole oldest, whole youngest,
                     whole count, whole reach, const number *factors) {
    for (whole c = 0; c < count; c += SIDE * LANES / 2) {
        vector by_real[SIDE] = {0}, by_imaginary[SIDE] = {0};
        const whole vectors = least(SIDE, vectors_for(2 * (count - c)));
        for (whole row = depth - least(oldest, 2 * (reach - c)); row <= depth - youngest; row++)
            UNROLLED for (int v = 0; v < SIDE; v++) {
                if (v == vectors) break;
                const vector values = load(window + row * pitch + c + v * (LANES / 2));
                by_real[v] += values * factors[row].re, by_imaginary[v] += values * factors[row].im;
            }
        number a[SIDE * LANES / 2], b[SIDE * LANES / 2];
        UNROLLED for (int v = 0; v < SIDE; v++) store(a + v * (LANES / 2), by_real[v]), store(b + v * (LANES / 2), by_imaginary[v]);
        for (whole n = 0; n < least(SIDE * LANES / 2, count - c); n++)
            out[c + n].re += a[n].re - b[n].im, out[c + n].im += a[n].im + b[n].re;
    }
}

/* For the elements e from `first` up to `last`, and for each of several `sums`:

       out[sum, e, c] += Σ_row direct[e, row] X[e, row, c] + crossed[other[e], row] X[other[e], row, c]

   A sum is given as the offset of its X in `flat`, the ages of its oldest and its youngest row, and the count of its
   columns. The last of the `depth` rows has the age 1, and a row is zero from the column `reach` − age/2 on. Elements
   lie a `region` apart, and rows a `pitch`. One vector beyond the last column may be read. */
int history_sums(number *out, whole elements, whole columns, const whole *sums, whole count, const number *flat,
                 whole region, whole pitch, whole depth, whole reach, const number *direct, const number *crossed,
                 const whole *other, whole first, whole last) {
    for (whole e = first; e < last; e++)
        for (whole n = 0; n < count; n++) {
            const whole *sum = sums + 4 * n, o = other[e];
            const number *x = flat + sum[0];
            number *to = out + (n * elements + e) * columns;
            if (e + 1 < last) /* each sum fetches a share of the next element's window */
                for (whole row = depth - sums[1] + n; row <= depth - sums[2]; row += count)
                    for (whole c = 0; c < least(sums[3], reach - (depth - row) / 2) + count / 2; c += 64 / sizeof(number))
                        __builtin_prefetch(flat + sums[0] + (e + 1) * region + row * pitch + c, 0, 2);
            add_rows(to, x + e * region, pitch, depth, sum[1], sum[2], sum[3], reach, direct + e * depth);
            if (o != e) add_rows(to, x + o * region, pitch, depth, sum[1], sum[2], sum[3], reach, crossed + o * depth);
        }
    return 0;
}
