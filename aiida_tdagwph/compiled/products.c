/* The products in a step of the splitting solvers. Each does in one pass what takes BLAS and NumPy several. */

#include "lanes.h"

#define ROWS (REGISTERS == 32 ? 12 : 6) /* of a tile, which has two vectors in each */
#define STRIPS 8                        /* of ROWS rows of the left factor, which stay in the second cache */
#define DEPTH (2048 / (whole)sizeof(real) + LANES) /* of the inner axis that they have, at most */
#define PANEL (2 * LANES)

/* A real matrix with its strides, in numbers. */
typedef struct { const real *first; whole down, across; } plane;

/* `length` numbers of one row, followed by zeros up to a whole number of vectors. They may be copied to `spare`. */
INLINE const real *row_of(const plane *from, whole row, whole column, whole length, real *spare) {
    const real *first = from->first + row * from->down + column * from->across;
    if (from->across == 1 && length % LANES == 0) return first;
    store(spare + (length - 1) / LANES * LANES, (vector){0});
    if (from->across == 1) memcpy(spare, first, length * sizeof(real));
    else if (from->across == 2) for (whole n = 0; n < length; n++) spare[n] = first[2 * n];
    else for (whole n = 0; n < length; n++) spare[n] = first[n * from->across];
    return spare;
}

/* A row of an algebra's table, which joins at most two planes. */
typedef struct { whole planes[2]; real weights[2]; } mixture;

INLINE mixture mixture_of(const real *weights, whole count) {
    mixture found = {0};
    for (whole p = 0, n = 0; p < count; p++)
        if (weights[p]) found.planes[1] = found.planes[n] = p, found.weights[n++] = weights[p];
    return found;
}

/* The right factors of the `products`, as (product, panel, row, PANEL). The `table` is (product, plane). */
int pack_right(real *packed, const plane *planes, whole count, const real *table, whole products, whole rows,
               whole columns) {
    const whole panels = (columns + PANEL - 1) / PANEL;
    mixture mixtures[products];
    for (whole t = 0; t < products; t++) mixtures[t] = mixture_of(table + t * count, count);
    for (whole top = 0; top < rows; top += 32)
        for (whole panel = 0; panel < panels; panel++)
            for (whole row = top; row < least(rows, top + 32); row++) {
                const whole length = least(PANEL, columns - panel * PANEL);
                vector spare[count][2];
                const real *values[count];
                for (whole p = 0; p < count; p++) values[p] = row_of(planes + p, row, panel * PANEL, length, (real *)spare[p]);
                for (const mixture *m = mixtures; m < mixtures + products; m++)
                    for (whole n = 0; n < length; n += LANES)
                        store(packed + (((m - mixtures) * panels + panel) * rows + row) * PANEL + n,
                              m->weights[0] * load(values[m->planes[0]] + n) + m->weights[1] * load(values[m->planes[1]] + n));
            }
    return 0;
}

/* Some rows of one left factor, DEPTH apart, with zeros up to a whole number of tiles. */
INLINE void pack_left(real *left, const plane *planes, mixture m, whole top, whole height, whole start, whole length) {
    real spare[2][DEPTH];
    for (whole r = 0; r < height; r++, left += DEPTH) {
        const real *first = row_of(planes + m.planes[0], top + r, start, length, spare[0]);
        const real *second = m.weights[1] ? row_of(planes + m.planes[1], top + r, start, length, spare[1]) : first;
        for (whole k = 0; k < length; k += LANES) store(left + k, m.weights[0] * load(first + k) + m.weights[1] * load(second + k));
    }
    memset(left, 0, (ROWS - 1 - (height - 1) % ROWS) * DEPTH * sizeof(real));
}

/* tile = left right, for ROWS rows that lie DEPTH apart and for `width` vectors of a panel.
   Meanwhile it fetches a share of the next panel, and four rows that the next left factors are made of. */
INLINE void multiply_tile(const int width, vector *tile, const real *left, const real *right, whole depth,
                          const real *next_right, const real *const *next_left) {
    vector sums[ROWS][2] = {0};
    for (whole k = 0; k < depth; k++, right += PANEL) {
        __builtin_prefetch(next_right + k * (PANEL / STRIPS), 0, 2), __builtin_prefetch(next_left[k % 4] + k, 0, 2);
        const vector first = load(right), second = load(right + (width - 1) * LANES);
        UNROLLED for (int r = 0; r < ROWS; r++) {
            sums[r][0] += left[r * DEPTH + k] * first;
            if (width == 2) sums[r][1] += left[r * DEPTH + k] * second;
        }
    }
    UNROLLED for (int r = 0; r < ROWS; r++) tile[2 * r] = sums[r][0], tile[2 * r + 1] = sums[r][1];
}

INLINE void add_tile(real *out, whole pitch, whole rows, const vector *tile, real weight) {
    for (whole r = 0; r < rows; r++, out += pitch, tile += 2)
        store(out, load(out) + weight * tile[0]), store(out + LANES, load(out + LANES) + weight * tile[1]);
}

/* The rows from `first` up to `last` of a product in an algebra, as out (plane, row, column):

       out[q] = Σ_t gather[q, t] (Σ_p table[t, p] planes[p]) packed[t]

   Of a `hermitian` one the upper triangle is worked out, and is mirrored with the sign −1 in all planes but the first.
   That also fills some columns of the later rows. */
int product(real *out, whole rows, whole columns, whole depth, const plane *planes, whole count, const real *table,
            whole products, const real *packed, const real *gather, whole hermitian, whole first, whole last) {
    const whole panels = (columns + PANEL - 1) / PANEL, stretches = (depth + DEPTH - 1) / DEPTH;
    const whole pitch = panels * PANEL + LANES; /* of a block of the product, which is odd in vectors */
    const whole stretch = stretches ? vectors_for((depth + stretches - 1) / stretches) * LANES : 1;
    real *left = room(STRIPS * ROWS * DEPTH * sizeof(real)), *block = room(count * STRIPS * ROWS * pitch * sizeof(real));
    if (!left || !block) return free(left), free(block), 1;
    for (whole top = first; top < last; top += STRIPS * ROWS) {
        const whole height = least(STRIPS * ROWS, last - top), size = height * pitch;
        memset(block, 0, count * size * sizeof(real));
        for (whole start = 0; start < depth; start += stretch) {
            const whole length = least(stretch, depth - start), wraps = start + stretch >= depth;
            const whole next_top = top + wraps * STRIPS * ROWS, next_start = wraps ? 0 : start + stretch;
            for (whole t = 0, fetched = 0; t < products; t++) {
                pack_left(left, planes, mixture_of(table + t * count, count), top, height, start, length);
                for (whole column = hermitian ? top / PANEL * PANEL : 0; column < columns; column += PANEL) {
                    const real *right = packed + ((t * panels + column / PANEL) * depth + start) * PANEL;
                    for (whole r = 0; r < height && !(hermitian && top + r >= column + PANEL); r += ROWS) {
                        const real *next_right = right + (column + PANEL < columns ? depth * PANEL : 0), *next_left[4];
                        for (int n = 0; n < 4; n++, fetched++) {
                            const plane *from = planes + fetched / (STRIPS * ROWS) % count;
                            const whole row = least(next_top + fetched % (STRIPS * ROWS), rows - 1);
                            next_left[n] = fetched < count * STRIPS * ROWS ? from->first + row * from->down + next_start : left;
                        }
                        next_right += r / ROWS * length * (PANEL / STRIPS);
                        vector tile[2 * ROWS];
                        if (columns - column > LANES) multiply_tile(2, tile, left + r * DEPTH, right, length, next_right, next_left);
                        else multiply_tile(1, tile, left + r * DEPTH, right, length, next_right, next_left);
                        for (whole q = 0; q < count; q++)
                            if (gather[q * products + t])
                                add_tile(block + q * size + r * pitch + column, pitch, least(ROWS, height - r), tile,
                                         gather[q * products + t]);
                    }
                }
            }
        }
        for (whole q = 0; q < count; q++) {
            const real *from = block + q * size, sign = q ? -1 : 1;
            real *to = out + q * rows * columns;
            for (whole r = 0; r < height; r++) {
                const whole skipped = hermitian ? top + r : 0;
                memcpy(to + (top + r) * columns + skipped, from + r * pitch + skipped, (columns - skipped) * sizeof(real));
            }
            for (whole column = top + 1; hermitian && column < columns; column++)
                for (whole r = 0; r < least(height, column - top); r++) to[column * columns + top + r] = sign * from[r * pitch + column];
        }
    }
    return free(left), free(block), 0;
}

/* out = table in, for a small `table` (row, term) and for the columns from `first` up to `last` of long rows. */
int mix(real *out, const real *in, whole columns, const real *table, whole rows, whole terms, whole first, whole last) {
    whole column = first;
    for (; column + 4 * LANES <= last; column += 4 * LANES) {
        for (whole term = 0; term < terms; term++)
            for (whole ahead = 0; ahead < 4 * VECTOR_BYTES; ahead += 64)
                __builtin_prefetch((const char *)(in + term * columns + column) + 8 * VECTOR_BYTES + ahead);
        for (whole row = 0; row < rows; row++) {
            vector sums[4] = {0};
            for (whole term = 0; term < terms; term++)
                UNROLLED for (int v = 0; v < 4; v++) sums[v] += table[row * terms + term] * load(in + term * columns + column + v * LANES);
            UNROLLED for (int v = 0; v < 4; v++) store(out + row * columns + column + v * LANES, sums[v]);
        }
    }
    for (; column < last; column++)
        for (whole row = 0; row < rows; row++) {
            real sum = 0;
            for (whole term = 0; term < terms; term++) sum += table[row * terms + term] * in[term * columns + column];
            out[row * columns + column] = sum;
        }
    return 0;
}

INLINE number multiplied(number a, number b) { return (number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

#define IMAGES (LANES / 2)
#define BAND (REGISTERS == 32 ? 8 : 4) /* rows of a propagator that are summed side by side; its size is a multiple */

/* y[i] = Σ_j U[i, j] x[j] for BAND rows, where U has these strides and a vector holds one number for each image. */
INLINE void apply_band(number *y, const number *matrix, const whole down, const whole across, const vector *x, whole length) {
    vector by_real[BAND] = {0}, by_imaginary[BAND] = {0};
    for (whole j = 0; j < length; j++, matrix += across) {
        if (across == 1) __builtin_prefetch(matrix + BAND * down + j * (BAND - 1));
        UNROLLED for (int i = 0; i < BAND; i++)
            by_real[i] += matrix[i * down].re * x[j], by_imaginary[i] += matrix[i * down].im * x[j];
    }
    UNROLLED for (int i = 0; i < BAND; i++) {
        number a[IMAGES], b[IMAGES];
        store(a, by_real[i]), store(b, by_imaginary[i]);
        for (int image = 0; image < IMAGES; image++) y[i * IMAGES + image] = (number){a[image].re - b[image].im, a[image].im + b[image].re};
    }
}

/* A propagator with some of its images. Their pairs are the `length` × `images` entries from the `first` on. */
typedef struct { const number *matrix; whole size, length, images, transposed, first; } orbit;

/* out[targets] = phases U (phases* pairs[sources]) for each of the `orbits`, whose entries are (pair, image).
   The last `free_count` entries are pairs in no block, which only gain their phases. */
int propagate(number *out, const number *pairs, const orbit *orbits, whole count, whole largest, const whole *sources,
              const whole *targets, const number *phases, whole entries, whole free_count) {
    vector *x = room(largest * sizeof(vector));
    if (!x) return 1;
    for (const orbit *o = orbits; o < orbits + count; o++)
        for (whole start = 0; start < o->images; start += IMAGES) {
            const whole images = least(IMAGES, o->images - start);
            memset(x, 0, o->length * sizeof(vector));
            for (whole j = 0; j < o->length; j++)
                for (whole image = 0, at = o->first + j * o->images + start; image < images; image++, at++)
                    ((number *)x)[j * IMAGES + image] = multiplied((number){phases[at].re, -phases[at].im}, pairs[sources[at]]);
            for (whole top = 0; top < o->length; top += BAND) {
                /* The pairs lie all over P, so those of these rows and of the next orbit's are fetched early. */
                for (whole at = o->first + top * o->images, n = 0; n < BAND * o->images && at < entries; n++, at++) {
                    __builtin_prefetch(out + targets[at], 1);
                    __builtin_prefetch(pairs + sources[least(at + o->length * o->images, entries - 1)], 0, 2);
                }
                number y[BAND * IMAGES];
                if (o->transposed) apply_band(y, o->matrix + top, 1, o->size, x, o->length);
                else apply_band(y, o->matrix + top * o->size, o->size, 1, x, o->length);
                for (whole i = 0; i < least(BAND, o->length - top); i++)
                    for (whole image = 0, at = o->first + (top + i) * o->images + start; image < images; image++, at++)
                        out[targets[at]] = multiplied(phases[at], y[i * IMAGES + image]);
            }
        }
    for (whole at = entries - free_count; at < entries; at++) out[targets[at]] = multiplied(phases[at], pairs[sources[at]]);
    free(x);
    return 0;
}

/* out (row, real or imaginary part, column) = left[row] U[order[row], order[column]] right[column].

   U = cosine − i sine, whose `count` planes (plane, size, size) stand for the `units` (plane, block, block). */
int arrange_kick(real *out, const real *cosine, const real *sine, whole size, whole count, whole blocks,
                 const number *units, const whole *order, const number *left, const number *right) {
    const whole states = blocks * size;
    real *restrict re = room(2 * states * sizeof(real)), *restrict im = re + states;
    if (!re) return 1;
    for (whole row = 0; row < states; row++, out += 2 * states) {
        memset(re, 0, 2 * states * sizeof(real));
        for (whole p = 0; p < count; p++)
            for (whole block = 0; block < blocks; block++) {
                const number unit = multiplied(units[(p * blocks + order[row] / size) * blocks + block], left[row]);
                const real *c = cosine + (p * size + order[row] % size) * size, *s = sine + (c - cosine);
                for (whole n = 0; n < size && (unit.re || unit.im); n += LANES) {
                    real *a = re + block * size + n, *b = im + block * size + n;
                    if (n + LANES <= size) {
                        store(a, load(a) + unit.re * load(c + n) + unit.im * load(s + n));
                        store(b, load(b) + unit.im * load(c + n) - unit.re * load(s + n));
                    } else {
                        for (whole m = 0; n + m < size; m++)
                            a[m] += unit.re * c[n + m] + unit.im * s[n + m], b[m] += unit.im * c[n + m] - unit.re * s[n + m];
                    }
                }
            }
        for (whole column = 0; column < states; column++) {
            const number value = multiplied((number){re[order[column]], im[order[column]]}, right[column]);
            out[column] = value.re, out[states + column] = value.im;
        }
    }
    free(re);
    return 0;
}
