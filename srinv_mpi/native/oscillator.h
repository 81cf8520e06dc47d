/* The damped oscillator, with the exponentials and sines that it needs, on whole vectors. */

static const double INVERSE_FACTORIALS[] = {
    1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
    1. / 1307674368000, 1. / 20922789888000, 1. / 355687428096000};
static const double INTEGER_PART = 0x1.8p52; /* adding it rounds to a whole number, in the low bits */
static const double MOST_DECAY = 250;        /* e-foldings, beyond which products would be subnormal */

/* exp(-z) for z >= 0. `lost` is 1 - exp(-z), with all its digits even where z is tiny. */
INLINE vec decay(vec z, vec *lost) {
    z = vmin(z, splat(MOST_DECAY));
    const vec whole = INTEGER_PART - z * 0x1.71547652b82fep0, octaves = whole - INTEGER_PART;
    const vec rest = (-z - octaves * 0x1.62e42feep-1) - octaves * 0x1.a39ef35793c76p-33;
    const vec power = (vec)(((bits)whole << 52) + (bits)splat(1));
    vec sum = splat(INVERSE_FACTORIALS[13]);
    UNROLL for (int t = 12; t > 0; t--) sum = sum * rest + INVERSE_FACTORIALS[t];
    sum *= rest * power;
    *lost = (1 - power) - sum;
    return power + sum;
}

/* The sine of an angle below 2^50, and its cosine. */
INLINE vec sine(vec angle, vec *cosine) {
    const vec whole = INTEGER_PART + angle * 0x1.45f306dc9c883p-1, quarters = whole - INTEGER_PART;
    const vec rest = (angle - quarters * 0x1.921fb544p0) - quarters * 0x1.0b4611a626331p-34;
    vec odd = splat(INVERSE_FACTORIALS[17]), even = splat(INVERSE_FACTORIALS[16]);
    UNROLL for (int t = 14; t >= 0; t -= 2) {
        odd = INVERSE_FACTORIALS[t + 1] - odd * (rest * rest);
        even = INVERSE_FACTORIALS[t] - even * (rest * rest);
    }
    odd *= rest;
    const bits turn = (bits)whole, is_swapped = -(turn & 1);
    *cosine = (vec)((bits)choose(is_swapped, odd, even) ^ (((turn + 1) & 2) << 62));
    return (vec)((bits)choose(is_swapped, even, odd) ^ ((turn & 2) << 62));
}

/* After the phase x, with the damping ζ and η² = 1 - ζ²: exp(-ζx) cos ηx, exp(-ζx) sin(ηx) / η,
 * and 1 - exp(-2ζx). Where η is imaginary, the functions are hyperbolic. */
typedef struct { vec cosine, sine, lost; } swing;

INLINE swing oscillate(double damping, vec x) {
    const double eta = __builtin_sqrt(__builtin_fabs((1 - damping) * (1 + damping)));
    vec lost, cosine, spread;
    if (damping > 1) {
        const vec slow = decay(x / (damping + eta), &lost), fast = decay(2 * eta * x, &spread);
        decay(2 * damping * x, &lost);
        return (swing){slow * (1 + fast) / 2, slow * spread * (0.5 / eta), lost};
    }
    x = vmin(x, splat(MOST_DECAY / damping));
    const vec left = decay(damping * x, &lost);
    lost *= 1 + left;
    if (damping == 1) return (swing){left, left * x, lost};
    const vec turned = sine(eta * x, &cosine);
    return (swing){left * cosine, left * turned * (1 / eta), lost};
}

/* Squared phases to the oscillator's correlations, in place. */
static void oscillations(double damping, vec *v, count size) {
    EACH(i, size) {
        vec x = v[i];
        EACH(lane, LANES) x[lane] = __builtin_sqrt(x[lane]);
        const swing s = oscillate(damping, x);
        v[i] = s.cosine + damping * s.sine;
    }
}
