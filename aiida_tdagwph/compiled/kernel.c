/* The electron-hole kernel of crystal/kernel: a block of it, and its direct term applied as a convolution. */

#include "lanes.h"

#define LARGEST_RADIX 13

/* block[row, column] = Σ_r F_r(row) F_r*(column) + Σ_st ⟨e|s|e′⟩ W_st(k − k′) ⟨h′|t|h⟩

   A pair's `factors` are its electron's orbitals, its hole's, and F. The orbitals of the site s begin at `starts[s]`.
   W is (place, s, t), and the difference of the two pairs' `places` finds k − k′ in it.
   If the rows are the columns, the block is `hermitian`, and half of it is worked out. */
int block(number *out, whole rows, const number *row_factors, const whole *row_places, whole columns,
          const number *column_factors, const whole *column_places, whole width, whole sites, const whole *starts,
          const number *screened, whole hermitian) {
    const whole orbitals = starts[sites];
    numbers *kets = room((width + 2 * sites + sites * sites) * sizeof(numbers));
    if (!kets) return 1;
    numbers *electrons = kets + width, *holes = electrons + sites, *potentials = holes + sites;
    for (whole first = 0; first < columns; first += LANES) {
        const whole count = least(LANES, columns - first);
        for (whole factor = 0; factor < width; factor++)
            kets[factor] = gathered(column_factors + first * width + factor, width, count);
        memset(potentials, 0, sites * sites * sizeof(numbers));
        for (whole row = hermitian ? first : 0; row < rows; row++) {
            const number *bra = row_factors + row * width;
            if (row == (hermitian ? first : 0) || row_places[row] != row_places[row - 1])
                for (whole lane = 0; lane < count; lane++) {
                    const number *table = screened + (row_places[row] - column_places[first + lane]) * sites * sites;
                    real *to = (real *)potentials + lane;
                    for (whole st = 0; st < sites * sites; st++)
                        to[2 * st * LANES] = table[st].re, to[(2 * st + 1) * LANES] = table[st].im;
                }
            for (whole site = 0; site < sites; site++) {
                numbers electron = {0}, hole = {0};
                for (whole i = starts[site]; i < starts[site + 1]; i++) {
                    electron = plus_overlap(electron, repeated(bra[i]), kets[i]);
                    hole = plus_overlap(hole, kets[orbitals + i], repeated(bra[orbitals + i]));
                }
                electrons[site] = electron, holes[site] = hole;
            }
            numbers sum = {0};
            for (whole r = 2 * orbitals; r < width; r++) sum = plus_overlap(sum, kets[r], repeated(bra[r]));
            for (whole s = 0; s < sites; s++) {
                numbers potential = {0};
                for (whole t = 0; t < sites; t++) potential = plus_product(potential, potentials[s * sites + t], holes[t]);
                sum = plus_product(sum, electrons[s], potential);
            }
            scatter(out + row * columns + first, 1, count, sum);
            if (hermitian && row >= first + LANES)
                scatter(out + first * columns + row, columns, count, (numbers){sum.re, -sum.im});
        }
    }
    free(kets);
    return 0;
}

INLINE numbers plus(numbers a, numbers b) { return (numbers){a.re + b.re, a.im + b.im}; }
INLINE numbers minus(numbers a, numbers b) { return (numbers){a.re - b.re, a.im - b.im}; }
INLINE numbers turned(numbers a, real sine) { return (numbers){-sine * a.im, sine * a.re}; }

/* The Fourier transform of `radix` values. Its roots of unity lie `spacing` apart in `roots`. */
INLINE void butterfly(const int radix, const numbers *x, numbers *y, whole stride, const number *roots, whole spacing) {
    if (radix == 2) {
        y[0] = plus(x[0], x[1]), y[stride] = minus(x[0], x[1]);
    } else if (radix == 4) {
        const numbers a = plus(x[0], x[2]), b = minus(x[0], x[2]), c = plus(x[1], x[3]);
        const numbers d = turned(minus(x[1], x[3]), roots[spacing].im);
        y[0] = plus(a, c), y[stride] = plus(b, d), y[2 * stride] = minus(a, c), y[3 * stride] = minus(b, d);
    } else {
        numbers sum = x[0];
        UNROLLED for (int t = 1; 2 * t < radix; t++) sum = plus(sum, plus(x[t], x[radix - t]));
        y[0] = sum;
        UNROLLED for (int s = 1; 2 * s < radix; s++) {
            numbers even = x[0], odd = {0};
            UNROLLED for (int t = 1; 2 * t < radix; t++) {
                const number root = roots[s * t % radix * spacing];
                const numbers both = plus(x[t], x[radix - t]);
                even = plus(even, (numbers){root.re * both.re, root.re * both.im});
                odd = plus(odd, turned(minus(x[t], x[radix - t]), root.im));
            }
            y[s * stride] = plus(even, odd), y[(radix - s) * stride] = minus(even, odd);
        }
    }
}

/* One pass of Stockham's FFT, from transforms of the length `done` to ones that are `radix` times as long. */
INLINE void pass(const int radix, whole done, whole rest, const numbers *restrict in, whole in_stride,
                 numbers *restrict out, whole out_stride, const number *restrict roots) {
    for (whole j = 0; j < done; j++)
        for (whole k = 0; k < rest; k++) {
            numbers x[LARGEST_RADIX];
            UNROLLED for (int t = 0; t < radix; t++) x[t] = in[((j * radix + t) * rest + k) * in_stride];
            if (j) UNROLLED for (int t = 1; t < radix; t++) x[t] = times(x[t], roots[t * j * rest]);
            butterfly(radix, x, out + (j * rest + k) * out_stride, done * rest * out_stride, roots, done * rest);
        }
}

/* Along one axis. A `plan` is its length, and then its radices, each with the product of those that follow it.
   `spare` has room for two such lines. */
static void transform(const whole *plan, const numbers *in, whole in_stride, numbers *out, whole out_stride,
                      const number *roots, numbers *spare) {
    const whole length = plan[0];
    for (whole done = 1, turn = 0; done < length; done *= plan[1], plan += 2, turn ^= 1) {
        const whole radix = plan[1], rest = plan[2], stride = rest == 1 ? out_stride : 1;
        numbers *to = rest == 1 ? out : spare + turn * length;
        switch (radix) {
        case 2: pass(2, done, rest, in, in_stride, to, stride, roots); break;
        case 3: pass(3, done, rest, in, in_stride, to, stride, roots); break;
        case 4: pass(4, done, rest, in, in_stride, to, stride, roots); break;
        case 5: pass(5, done, rest, in, in_stride, to, stride, roots); break;
        case 7: pass(7, done, rest, in, in_stride, to, stride, roots); break;
        case 11: pass(11, done, rest, in, in_stride, to, stride, roots); break;
        default: pass(LARGEST_RADIX, done, rest, in, in_stride, to, stride, roots);
        }
        in = to, in_stride = 1;
    }
}

/* out(p) += Σ_a φ_a*(p) Σ_p′ W_a(k − k′) φ_a(p′) ket(p′), where a is a pair of orbitals, and each has a lane.

   The `densities` φ are (pair, a). Those of the point k begin at `starts[k]`, and have these `positions` in a ket.
   W is (group of lanes, second axis, first axis, lane) in real space. Each axis has its `plan`, and its `roots` of
   unity forth and then back. */
int convolve(number *out, const number *kets, whole count, whole size, const number *densities, whole products,
             const whole *starts, const whole *positions, const real *potential, const whole *first_plan,
             const number *first_roots, const whole *second_plan, const number *second_roots) {
    const whole rows = first_plan[0], columns = second_plan[0], pairs = starts[rows * columns];
    const whole pitch = columns | 1, longest = rows > columns ? rows : columns;
    numbers *waves = room((rows * pitch + pairs + 3 * longest) * sizeof(numbers));
    if (!waves) return 1;
    numbers *phi = waves + rows * pitch, *line = phi + pairs, *spare = line + longest;
    for (whole first = 0; first < products; first += LANES, potential += rows * columns * LANES) {
        for (whole pair = 0; pair < pairs; pair++) phi[pair] = gathered(densities + pair * products + first, 1, products - first);
        for (whole ket = 0; ket < count; ket++) {
            for (whole row = 0, k = 0; row < rows; row++) {
                for (whole column = 0; column < columns; column++, k++) {
                    numbers sum = {0};
                    for (whole pair = starts[k]; pair < starts[k + 1]; pair++)
                        sum = plus_product(sum, phi[pair], repeated(kets[ket * size + positions[pair]]));
                    line[column] = sum;
                }
                transform(second_plan, line, 1, waves + row * pitch, 1, second_roots, spare);
            }
            for (whole column = 0; column < columns; column++) {
                transform(first_plan, waves + column, pitch, line, 1, first_roots, spare);
                for (whole row = 0; row < rows; row++) {
                    const vector energy = load(potential + (column * rows + row) * LANES);
                    line[row].re *= energy, line[row].im *= energy;
                }
                transform(first_plan, line, 1, waves + column, pitch, first_roots + rows, spare);
            }
            for (whole row = 0, k = 0; row < rows; row++) {
                transform(second_plan, waves + row * pitch, 1, line, 1, second_roots + columns, spare);
                for (whole column = 0; column < columns; column++, k++)
                    for (whole pair = starts[k]; pair < starts[k + 1]; pair++) {
                        const numbers terms = plus_overlap((numbers){0}, phi[pair], line[column]);
                        number *sum = out + ket * size + positions[pair];
                        sum->re += total(terms.re), sum->im += total(terms.im);
                    }
            }
        }
    }
    free(waves);
    return 0;
}
