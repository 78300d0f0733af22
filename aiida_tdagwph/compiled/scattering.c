/* Sums over the transitions between excitons, in single precision. */

#include "lanes.h"

#define MODES (REGISTERS == 32 ? 9 : 3) /* that are summed at once, in two registers each */
#define AHEAD 8                         /* terms, by which the couplings are fetched early */

typedef struct { const number *bra, *coupling; number amplitude; } term;
typedef uint64_t halves __attribute__((vector_size(VECTOR_BYTES)));

/* For a vector of complex numbers as NumPy stores them: each with its two parts exchanged. */
INLINE vector exchanged(vector value) { return (vector)(((halves)value << 32) | ((halves)value >> 32)); }

/* out[b, mode] = Σ amplitude bra[b] coupling[mode], for as many b as a vector holds and for `count` modes. */
INLINE void sum_terms(const int count, number *out, whole modes, whole finals, const term *terms, whole length,
                      whole first_final, whole first_mode) {
    vector signs, by_real[MODES] = {0}, by_imaginary[MODES] = {0};
    for (int lane = 0; lane < LANES; lane++) signs[lane] = lane % 2 ? 1 : -1;
    for (const term *t = terms; t < terms + length; t++) {
        __builtin_prefetch(t[AHEAD].coupling + first_mode + count - 1), __builtin_prefetch(t[AHEAD].coupling + first_mode);
        const vector bra = load(t->bra + first_final);
        const vector overlap = bra * t->amplitude.re + exchanged(bra) * (signs * t->amplitude.im);
        const number *g = t->coupling + first_mode;
        UNROLLED for (int mode = 0; mode < count; mode++)
            by_real[mode] += overlap * g[mode].re, by_imaginary[mode] += overlap * g[mode].im;
    }
    UNROLLED for (int mode = 0; mode < count; mode++) {
        number sums[LANES / 2];
        store(sums, by_real[mode] + exchanged(by_imaginary[mode]) * signs);
        for (whole b = first_final; b < least(finals, first_final + LANES / 2); b++)
            out[b * modes + first_mode + mode] = sums[b - first_final];
    }
}

/* G (a, b, mode) of `Sources.matrix_elements`, whose plain twin explains the arguments.
   The `bras` (pair, b) are followed by one vector of padding. */
int matrix_elements(number *out, whole sources, whole finals, whole modes, const number *bras, const whole *transfers,
                    whole points, whole inner_points, whole conduction, whole valence, whole pairs,
                    const number *electron_table, const whole *electron_states, const whole *electron_targets,
                    const number *electron_values, const number *hole_table, whole copies, const whole *copy_of,
                    const whole *inner_of, const whole *plus, const whole *opposite, const whole *strongest,
                    const number *values) {
    const whole length = pairs * (conduction + valence);
    term *terms = calloc(length + AHEAD, sizeof(term));
    if (!terms) return 1;
    for (whole ahead = 0; ahead < AHEAD; ahead++) terms[length + ahead].coupling = electron_table;
    for (whole a = 0; a < sources; a++) {
        const whole q = transfers[a], *back = plus + opposite[q] * points;
        const number *electrons = electron_table + q * inner_points * conduction * conduction * modes;
        const number *holes = hole_table + q * inner_points * valence * valence * modes;
        term *next = terms;
        for (whole p = a * pairs; p < (a + 1) * pairs; p++)
            for (whole c = 0; c < conduction; c++)
                *next++ = (term){bras + (electron_targets[p] + c * valence) * finals,
                                 electrons + (electron_states[p] * conduction + c) * modes, electron_values[p]};
        for (whole p = (a * copies + copy_of[q]) * pairs, end = p + pairs; p < end; p++) {
            const whole k = back[strongest[3 * p]], c = strongest[3 * p + 1], band = strongest[3 * p + 2];
            for (whole v = 0; v < valence; v++)
                *next++ = (term){bras + ((k * conduction + c) * valence + v) * finals,
                                 holes + ((inner_of[k] * valence + v) * valence + band) * modes,
                                 {-values[p].re, -values[p].im}};
        }
        number *to = out + a * finals * modes;
        for (whole b = 0; b < finals; b += LANES / 2) {
            whole mode = 0;
            for (; mode + MODES <= modes; mode += MODES) sum_terms(MODES, to, modes, finals, terms, length, b, mode);
            for (; mode + 3 <= modes; mode += 3) sum_terms(3, to, modes, finals, terms, length, b, mode);
            for (; mode < modes; mode++) sum_terms(1, to, modes, finals, terms, length, b, mode);
        }
    }
    free(terms);
    return 0;
}

/* gains[group of a, image, mode, time] += Σ squares[a, b, image, mode] share[line] flows[a, time, b, line]

   The sum is over b and over the two lines that a mode is shared between. For each (q, mode), the first is `lower`,
   and they have these two `shares`. The `transfers` (a, image) are the q. */
int mode_gains(real *gains, const whole *groups, whole sources, whole finals, whole images, whole modes, whole times,
               whole lines, const real *squares, const real *flows, const whole *transfers, const whole *lower,
               const real *shares) {
    const whole width = vectors_for(times) * LANES, each = images * modes;
    real *by_line = calloc(finals * lines * width, sizeof(real));
    if (!by_line) return 1;
    for (whole a = 0; a < sources; a++, squares += finals * each) {
        for (whole time = 0; time < times; time++)
            for (whole row = 0; row < finals * lines; row++) by_line[row * width + time] = *flows++;
        for (whole image = 0, at = 0; image < images; image++)
            for (whole mode = 0, phonon = transfers[a * images + image] * modes; mode < modes; mode++, phonon++, at++)
                for (whole time = 0; time < times; time += LANES) {
                    vector first = {0}, second = {0};
                    for (whole b = 0; b < finals; b++) {
                        const real *flow = by_line + (b * lines + lower[phonon]) * width + time;
                        first += squares[b * each + at] * load(flow), second += squares[b * each + at] * load(flow + width);
                    }
                    real *to = gains + (groups[a] * each + at) * width + time;
                    store(to, load(to) + shares[2 * phonon] * first + shares[2 * phonon + 1] * second);
                }
    }
    free(by_line);
    return 0;
}
