/* A homogeneous differentiator, written by hdiff_jax. C99; needs only libm; allocates nothing.
 *
 * ${description}
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *     for (;;) {
 *         ${name}_step(&state, read_sensor(), dt${known_argument});
 *         use(state.x[1]);
 *     }
 *
 * x[0] estimates the signal and x[i] its i-th derivative. A NaN or infinite sample is missing and
 * is bridged by prediction; x[0] is NaN until the first real sample. A sample whose dt is not a
 * positive number is ignored.
//if known
 * known is the known part of the next higher derivative since the last sample; NaN counts as 0.
//if moving
 * state.bounded is 1 while the peak bound holds: the start-up is over, and since then no sample was
 * missing, came at another dt than the design's, or contradicted its noise and acceleration.
//always
 */
#if defined(${NAME}_H) && ${NAME}_H + 0 != ${fingerprint}
#error "another header has the name ${name}: export each design with its own --name"
#endif
#ifndef ${NAME}_H
#define ${NAME}_H ${fingerprint}

#include <float.h>
#include <math.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fast math removes this header's tests for NaN: add -fno-fast-math, or export with --fixed-step"
#endif

#define ${NAME}_FORMAT_VERSION 1
${defines}
//if moving
/* The moving start puts the speed on the secant from an anchor sample. */
typedef struct {
    ${real} sample; /* the last one, even if it was skipped; NaN at first, and after a missing one */
    ${real} slope, h; /* of the last two samples, and the time between them; 0 without such a pair */
    ${real} rise, elapsed; /* since the anchor; elapsed is infinite once the bound is earned */
    int owed; /* whether the estimate may be far off, so that a reset must come even with jitter */
    int even; /* whether every step since the anchor was the design's */
} ${name}_secant;

//if uneven
/* The covariance U D U' of the estimate, in units of the noise and of ${name}_bandwidth. */
typedef struct {
    ${real} u[${NAME}_STATES][${NAME}_STATES]; /* u[k] is column k, whose entry k is 1 */
    ${real} d[${NAME}_STATES];
} ${name}_covariance;

//always
typedef struct {
    ${real} x[${NAME}_ORDER]; /* the estimates */
    ${real} z[${NAME}_STATES]; /* the method's states; z[${m}] is relative to the last sample */
    ${real} sample; /* the last sample that was not missing */
    ${real} age; /* the time since then */
    ${real} h; /* the step that led to it */
//if tracking
    ${real} count; /* the samples in the growing memory; infinite once it has ended */
    ${real} span; /* the time that they cover */
    ${real} gate, miss; /* a larger miss is an outlier; the last miss */
    int skipped; /* the glitches in a row */
    int status; /* ${NAME}_TRACKING, _LAGGING, _SKIPPED or _RESTARTED */
//if uneven
    ${name}_covariance covariance;
    ${real} first; /* the first step of the present even run; 0 before any */
    ${real} wait; /* how much longer the run must last; the homogeneous step runs while this is 0 */
//if moving
    ${name}_secant secant;
    int bounded; /* whether the peak bound holds for x */
//always
} ${name}_state;

//if double
#if DBL_MANT_DIG < 53 /* double has 32 bits, as on AVR */
${narrow_limits}
#else
${limits}
#endif
//if !double
${limits}
//always

/* With the gains k[i], rate = k[n]^(1/n), shape[i] = k[i] / rate^i and kappa = d / r[1]. */
static const ${real} ${name}_kappa = ${kappa};
static const ${real} ${name}_rate = ${rate};
static const ${real} ${name}_shape[${NAME}_STATES] = {${shape}};
//if uneven
static const ${real} ${name}_bandwidth = ${uneven_rate}; /* of the gains for uneven steps */

/* The covariance after a first sample. */
static inline void ${name}_forget(${name}_covariance *p)
{
    static const ${real} prior[${NAME}_STATES] = {${prior}};
    for (int k = 0; k < ${NAME}_STATES; k++) {
        for (int i = 0; i < ${NAME}_STATES; i++) p->u[k][i] = i == k ? 1 : 0;
        p->d[k] = prior[k];
    }
}
//always

static inline void ${name}_init(${name}_state *s)
{
    for (int i = 0; i < ${NAME}_ORDER; i++) s->x[i] = 0;
    for (int i = 0; i < ${NAME}_STATES; i++) s->z[i] = 0;
    s->x[0] = s->sample = NAN;
    s->age = s->h = 0;
//if tracking
    s->count = ${first_count};
    s->gate = ${first_gate};
    s->span = s->miss = 0;
    s->skipped = s->status = 0;
//if uneven
    ${name}_forget(&s->covariance);
    s->first = s->wait = 0;
//if moving
    s->secant.sample = NAN;
    s->secant.slope = s->secant.h = s->secant.rise = s->secant.elapsed = 0;
    s->secant.owed = s->secant.even = 1;
    s->bounded = 0;
//always
}

/* Horner's scheme for the derivatives of the polynomial that the states describe, a time age after
 * the last sample. x[0] is relative to that sample. */
static inline void ${name}_derivatives(const ${name}_state *s, ${real} age, ${real} *x)
{
    x[0] = s->z[${NAME}_STATES - 1];
    for (int i = ${NAME}_ORDER - 2; i >= 0; i--) {
        const int top = ${NAME}_ORDER - 1 - i;
        const ${real} weight = 1 / (${real})(i + 1);
//if implicit
        const ${real} lever = age + (${real})i * s->h;
//if explicit
        const ${real} lever = age;
//always
        x[top] = weight * (${real})top * x[top - 1];
        for (int m = top - 1; m > 0; m--) x[m] = weight * ((${real})m * x[m - 1] + lever * x[m]);
        x[0] = s->z[${m} + i] + weight * lever * x[0];
    }
}

//if period
/* The change of a wrapped signal, less the whole periods that bring it nearest to the expected one. */
static inline ${real} ${name}_wrapped(${real} change, ${real} expected)
{
    const ${real} turns = (change - expected) / ${NAME}_PERIOD;
#ifdef __AVR__ /* avr-libc has no rint */
    return change - ${NAME}_PERIOD * (${real})lrint(turns);
#else
    return change - ${NAME}_PERIOD * rint${f}(turns);
#endif
}

//if known
/* Add the motion that the known input leaves, a polynomial, in the form that the states have. */
static inline void ${name}_add_known(${name}_state *s, ${real} known, ${real} dt)
{
    static const ${real} weights[${NAME}_ORDER] = {${known_weights}};
    ${real} c[${NAME}_ORDER], before = known, after = known, factorial = 1;
    for (int j = ${NAME}_ORDER - 1; j >= 0; j--) {
        before *= -s->age;
        after *= -s->age - dt;
        c[j] = (before - after) * weights[j];
    }
    for (int i = 0; i < ${NAME}_ORDER; i++) {
//if known implicit !uneven
        for (int j = ${NAME}_ORDER - 2; j >= i; j--) c[j] -= (${real})i * dt * c[j + 1];
//if known uneven
        for (int j = ${NAME}_ORDER - 2; j >= i; j--) c[j] -= (${real})i * s->h * c[j + 1];
//if known
        s->z[${m} + i] += factorial * c[i];
        factorial *= (${real})(i + 1);
    }
}

//if tracking
/* Judge the miss of the prediction. Returns whether it is to correct the states. */
static inline int ${name}_judge(${name}_state *s, ${real} miss, ${real} dt)
{
    if (!isinf(s->count)) { /* Samples much closer together than this step count as fewer. */
        s->count += 1;
        if (s->count > 2 + 1.5${f} * s->span / dt) s->count = floor${f}(s->span / dt / 2 + 2.5${f});
        s->span += s->age + dt;
    }
    /* The first samples only define a polynomial, and cannot contradict it. */
    const ${real} size = s->count > ${NAME}_ORDER ? fabs${f}(miss) : 0, last = s->miss;
    if ((s->count - ${NAME}_ORDER - 1) * dt > ${memory}) s->count = INFINITY;
    s->miss = miss;
    if (size <= s->gate) {
        s->gate = fmax${f}(fmax${f}(${gate_decay} * s->gate, ${gate_margin} * size), ${limit});
        s->status = size > ${limit} && isinf(s->count) ? ${NAME}_LAGGING : ${NAME}_TRACKING;
        s->skipped = 0;
        return 1;
    }
    /* Until a prediction has come true, and after a pause, the estimate is as likely to be wrong. */
    const int doubted = s->count > ${NAME}_ORDER + 1 && s->age + dt <= ${memory} + 3 * s->h;
    s->skipped = doubted && s->skipped < ${max_skipped} ? s->skipped + 1 : 0;
    s->status = s->skipped ? ${NAME}_SKIPPED : ${NAME}_RESTARTED;
    if (s->skipped) {
        s->gate *= 2;
    } else if (doubted && fabs${f}(miss - last) <= ${limit}) { /* they agree: the level jumped */
        s->gate /= 1 << ${max_skipped};
    } else { /* start the memory afresh */
        s->gate *= 2;
        s->count = 1;
        s->span = 0;
        for (int i = 0; i < ${m}; i++) s->z[i] = 0;
    }
    return 0;
}

//if implicit
/* The terms shape[i] w^i of the polynomial P at w = exp(v). Returns P = 1 + their sum. */
static inline ${real} ${name}_terms(${real} v, ${real} *term)
{
    const ${real} w = exp${f}(v);
    ${real} power = 1, total = 1;
    for (int i = 0; i < ${NAME}_STATES; i++) {
        power *= w;
        term[i] = ${name}_shape[i] * power;
        total += term[i];
    }
    return total;
}

/* The root of v + kappa log P(v) = c. Newton's method approaches it from one side. */
static inline ${real} ${name}_root(${real} c)
{
    static const ${real} powers[${NAME}_STATES] = {${powers}};
    const ${real} ceiling = ${name}_ceiling, tolerance = ${name}_tolerance;
    ${real} v = c > 0 ? c / ${name}_last_power : c, term[${NAME}_STATES];
    if (v > ceiling) v = ceiling;
    for (int count = 0; count < ${max_steps}; count++) {
        const ${real} total = ${name}_terms(v, term), old = v;
        ${real} slope = 1;
        for (int i = 0; i < ${NAME}_STATES; i++) slope += powers[i] * term[i];
        v -= (v + ${name}_kappa * log${f}(total) - c) * (total / slope);
        if (v > ceiling) v = ceiling;
        if (${name}_kappa < 0 ? v < old : v > old) v = old;
        if (!(fabs${f}(v - old) > tolerance)) break;
    }
    return v;
}

/* Turn the terms into the shares of the miss that correct z[1], z[2] and so on. */
static inline void ${name}_shares(${real} *term, ${real} total)
{
    for (int i = ${NAME}_STATES - 2; i > 0; i--) term[i] += term[i + 1];
    for (int i = 1; i < ${NAME}_STATES; i++) term[i] /= total;
    term[0] = total;
}

//if tracking
/* Raise the shares to those of least squares on c samples. */
static inline void ${name}_with_memory(${real} *share, ${real} c)
{
    static const ${real} ratios[${NAME}_STATES] = {${ratios}};
    ${real} fit[${NAME}_STATES], term = 1, total = 1;
    if (c <= ${NAME}_STATES) {
        share[0] = INFINITY;
        for (int i = 1; i < ${NAME}_STATES; i++) share[i] = (${real})i < c ? 1 : 0;
        return;
    }
    for (int i = 0; i < ${NAME}_STATES; i++) total += fit[i] = term *= ratios[i] / (c - (${real})(i + 1));
    ${name}_shares(fit, total);
    for (int i = 0; i < ${NAME}_STATES; i++) share[i] = fmax${f}(share[i], fit[i]);
}

//if implicit
/* Backward Euler: each term of P takes its share of the prediction's miss. */
static inline void ${name}_correct(${name}_state *s, ${real} sample, ${real} change, ${real} dt)
{
    ${real} *z = s->z, share[${NAME}_STATES];
    const ${real} h = s->age + dt;
    for (int i = ${NAME}_STATES - 2; i >= ${m}; i--) z[i] += h * z[i + 1];
//if tracking
    const int used = ${name}_judge(s, z[${m}] - change, dt);
    s->sample = s->skipped ? s->sample + z[${m}] : sample;
    z[${m}] = used ? s->miss : 0;
//if implicit !tracking
    s->sample = sample;
    z[${m}] -= change;
//if implicit filter
    for (int i = ${m} - 1; i >= 0; i--) z[i] += h * z[i + 1];
//if implicit
    s->h = h;
    ${real} miss = z[0], size = fabs${f}(miss) > ${name}_tiny ? fabs${f}(miss) : ${name}_tiny;
//if tracking negative
    if (s->gate > ${gate_margin} * ${limit}) size = ${usual}; /* linear after a large miss */
//if implicit
    const ${real} c = log${f}(${name}_rate * h) + ${name}_kappa * log${f}(size);
    ${name}_shares(share, ${name}_terms(${name}_root(c), share));
//if tracking
    if (!isinf(s->count)) ${name}_with_memory(share, s->count + ${m});
//if implicit
    z[0] = miss / share[0];
    for (int i = 1; i < ${NAME}_STATES; i++) {
        miss /= h;
        z[i] -= miss * share[i];
    }
}
//if explicit
/* Forward Euler. The correction acts for dt only: over a long gap it would overshoot. */
static inline void ${name}_correct(${name}_state *s, ${real} sample, ${real} change, ${real} dt)
{
    ${real} *z = s->z;
    const ${real} h = s->h = s->age + dt;
    const ${real} size = fabs${f}(z[0]) > ${name}_tiny ? fabs${f}(z[0]) : 1;
    const ${real} q = pow${f}(size, ${name}_kappa);
    ${real} push = dt * z[0];
    for (int i = 0; i < ${NAME}_STATES; i++) {
        if (i + 1 < ${NAME}_STATES) z[i] += h * z[i + 1];
        if (i == ${m}) z[i] -= change;
        z[i] -= ${name}_shape[i] * ${name}_rate * push * q;
        push = push * ${name}_rate * q;
    }
    s->sample = sample;
}
//if uneven

/* Move a signal and its derivatives x on by the time h: Taylor's series by Horner's rule. */
static inline void ${name}_predict(${real} *x, ${real} h)
{
    for (int i = 0; i < ${NAME}_ORDER - 1; i++) {
        ${real} value = x[${NAME}_ORDER - 1];
        for (int j = ${NAME}_ORDER - 2; j >= i; j--) value = x[j] + h * value / (${real})(j + 1 - i);
        x[i] = value;
    }
}

/* The covariance after a time h without a sample, for white noise in the last state's rate. */
static inline void ${name}_grow(${name}_covariance *p, ${real} h)
{
    static const ${real} noise_u[] = {${noise_u}};
    static const ${real} noise_d[${NAME}_ORDER] = {${noise_d}};
    const ${real} *entry = noise_u;
    ${real} power[2 * ${NAME}_ORDER];
    power[0] = 1;
    for (int i = 1; i < 2 * ${NAME}_ORDER; i++) power[i] = power[i - 1] * h;
    /* Each column moves as the states do. */
    for (int k = ${m} + 1; k < ${NAME}_STATES; k++) ${name}_predict(p->u[k] + ${m}, h);
    for (int k = 0; k < ${NAME}_ORDER; k++) { /* add weight a a', by Agee and Turner's update */
        ${real} weight = noise_d[k] * power[2 * (${NAME}_ORDER - k) - 1], a[${NAME}_STATES] = {0};
        for (int i = 0; i <= k; i++) a[${m} + i] = *entry++ * power[k - i];
        for (int j = ${m} + k; j >= 0; j--) {
            const ${real} total = p->d[j] + weight * a[j] * a[j];
            const ${real} kept = p->d[j] / total, drawn = weight * a[j] / total;
            for (int i = 0; i < j; i++) {
                const ${real} old = p->u[j][i];
                p->u[j][i] = kept * old + drawn * a[i];
                a[i] -= a[j] * old;
            }
            p->d[j] = total;
            weight *= kept;
        }
    }
//if uneven filter
    for (int k = 1; k < ${NAME}_STATES; k++) { /* the integrals take the miss at the end of h */
        for (int i = ${m} - 1; i >= 0; i--) p->u[k][i] += h * p->u[k][i + 1];
    }
//if uneven
}

/* Bierman's update for a sample of the first state. Returns the variance of the sample's miss,
 * which divides each gain. */
static inline ${real} ${name}_measure(${name}_covariance *p, ${real} *gain)
{
    ${real} total = 1;
    for (int k = 0; k < ${NAME}_STATES; k++) {
        const ${real} seen = p->u[k][0], shared = p->d[k] * seen, before = total;
        total += shared * seen;
        p->d[k] *= before / total;
        for (int i = 0; i < k; i++) {
            const ${real} old = p->u[k][i];
            p->u[k][i] = i ? old - gain[i] * (seen / before) : seen / before;
            gain[i] += shared * old;
        }
        gain[k] = shared;
    }
    return total;
}

/* The step for uneven samples: an exact prediction over h, and a Kalman filter's gains. */
static inline void ${name}_weigh(${name}_state *s, ${real} sample, ${real} change, ${real} dt, ${real} h,
                                 const ${real} *gain, ${real} spread)
{
    ${real} *z = s->z, x[${NAME}_ORDER], factorial = 1;
    ${name}_derivatives(s, 0, x);
    ${name}_predict(x, h);
    for (int i = 0; i < ${NAME}_ORDER; i++) z[${m} + i] = x[i];
    z[${m}] -= change;
//if uneven tracking
    /* A prediction that the steps leave uncertain may miss by more before it is doubted. */
    const ${name}_covariance *p = &s->covariance;
    ${real} variance = 1;
    for (int k = ${m}; k < ${NAME}_STATES; k++) variance += p->u[k][${m}] * p->u[k][${m}] * p->d[k];
    if (!${name}_judge(s, z[${m}] / sqrt${f}(variance), dt)) z[${m}] = 0;
    s->sample = s->skipped ? s->sample + x[0] : sample;
    if (s->count == 1) { /* the covariance begins afresh, and would not correct wild derivatives */
        for (int i = 0; i < ${NAME}_STATES; i++) z[i] = 0;
    }
//if uneven !tracking
    (void)dt;
    s->sample = sample;
//if uneven filter
    for (int i = ${m} - 1; i >= 0; i--) z[i] += h * z[i + 1];
//if uneven
    ${real} push = z[0] /= spread;
    for (int i = 1; i < ${NAME}_STATES; i++) {
        push *= ${name}_bandwidth;
        z[i] -= gain[i] * push;
    }
    /* The states are plain derivatives, until the homogeneous step is about to need Newton's form. */
    s->h = s->wait <= ${step_wait} ? h : 0;
    for (int i = 0; i < ${NAME}_ORDER; factorial *= (${real})++i) x[i] = z[${m} + i] / factorial;
    factorial = 1;
    for (int i = 0; i < ${NAME}_ORDER; factorial *= (${real})++i) {
        for (int j = ${NAME}_ORDER - 2; j >= i; j--) x[j] -= (${real})i * s->h * x[j + 1];
        z[${m} + i] = factorial * x[i];
    }
}

/* Keep account of the steps, and correct the states by the gains that suit them. */
static inline void ${name}_take(${name}_state *s, ${real} sample, ${real} change, ${real} dt)
{
    const ${real} h = s->age + dt, first = s->first > 0 ? s->first : ${uneven_dt};
//if uneven tracking
    const ${real} jitter = isinf(s->count) ? ${jitter} : ${memory_jitter}; /* less while the memory grows */
//if uneven !tracking
    const ${real} jitter = ${jitter};
//if uneven
    const ${real} factor = s->first > 0 ? jitter : ${first_jitter};
    const int even = h <= factor * first && first <= factor * h;
    const ${real} waited = fmin${f}(${name}_bandwidth * h, ${step_wait});
    s->wait = even ? fmax${f}(s->wait - waited, 0) : ${whole_wait};
    if (!even || !(s->first > 0)) s->first = h;

    /* A longer time would overflow the covariance, which has long forgotten all by then. */
    const ${real} span = fmin${f}(${name}_bandwidth * h, exp${f}(${name}_ceiling / 2));
    ${name}_grow(&s->covariance, span);
    ${name}_covariance measured = s->covariance;
    ${real} gain[${NAME}_STATES];
    const ${real} spread = ${name}_measure(&measured, gain);
    if (s->wait > 0) ${name}_weigh(s, sample, change, dt, span / ${name}_bandwidth, gain, spread);
    else ${name}_correct(s, sample, change, dt);
//if uneven tracking
    if (s->status < ${NAME}_SKIPPED) s->covariance = measured;
    if (s->count == 1) ${name}_forget(&s->covariance);
//if uneven !tracking
    s->covariance = measured;
//if uneven
}
//if moving

/* Follow the samples for the moving start, and reset the estimate to their secant when it is due. */
static inline void ${name}_follow(${name}_state *s, ${real} sample, ${real} h, ${real} miss${known_parameter})
{
    const ${real} span = ${start_span}, noise = ${start_noise}, bound = ${start_bound};
    ${name}_secant *a = &s->secant;
    const int joined = isfinite(sample) && !isnan(a->sample) && h <= ${start_pause};
    const int settled = !isfinite(a->elapsed);
    ${real} change = joined ? sample - a->sample : 0, known_move = 0;
//if moving period
    change = ${name}_wrapped(change, 0);
//if moving known
    if (isfinite(known)) known_move = known * h * h / 2;
//if moving
    /* A glitch or a jump must not get into the secant, and shows as a bend of three samples. */
    int bent = 0;
    if (a->h > 0 && !settled) {
        const ${real} admitted = 2 * noise * (1 + h / a->h) + bound * h * (h + a->h) / 2;
        bent = fabs${f}(change - a->slope * h - known_move) > ${bend_margin} * admitted;
    }
    /* Until the reset that is owed, the step's prediction means nothing. */
    const int contradicted = !a->owed && fabs${f}(miss) > ${start_miss};
    const int odd = fabs${f}(h - ${start_dt}) > ${same_step} * ${start_dt};
    a->sample = isfinite(sample) ? sample : (${real})NAN;
    a->slope = (change + known_move) / h;
    a->h = joined ? h : 0;
    if (!joined || bent || contradicted || (odd && !a->owed)) { /* this sample is the anchor */
        a->rise = a->elapsed = 0;
        a->owed = a->owed || !joined || contradicted;
        a->even = 1;
        s->bounded = 0;
        return;
    }
    if (settled) return;
    a->rise += change + known_move * (2 * a->elapsed / h + 1);
    a->elapsed += h;
    a->even = a->even && !odd;
    if (a->elapsed + h / 2 < span) return;

    s->sample = sample;
    s->z[0] = 0;
    s->z[1] = a->rise / a->elapsed;
//if moving uneven
    s->first = s->h = h;
    s->wait = 0;
//if moving tracking
    s->count = INFINITY;
    s->gate = ${limit};
    s->span = s->miss = 0;
    s->skipped = s->status = 0;
//if moving
    /* After a reset on uneven steps the bound is still to be earned, from this sample on. */
    s->bounded = a->even ? ${proved} : 0;
    a->elapsed = a->even ? INFINITY : 0;
    a->rise = 0;
    a->owed = 0;
    a->even = 1;
}
//always

/* Take one sample, dt after the one before, and update s->x. */
static inline void ${name}_step(${name}_state *s, ${real} sample, ${real} dt${known_parameter})
{
    const int timely = dt > 0 && isfinite(dt);
//if known
    if (timely && !isnan(s->sample) && isfinite(known)) ${name}_add_known(s, known, dt);
//always
    if (isnan(s->sample)) {
        if (isfinite(sample)) s->sample = sample;
//if moving
        s->secant.sample = s->sample;
//if uneven
        if (isfinite(sample)) s->h = timely ? dt : 1;
//always
    } else if (timely && isfinite(sample)) {
        ${real} change = sample - s->sample;
//if period
        change = ${name}_wrapped(change, s->age * s->z[${m} + 1]);
//if moving
        const ${real} miss = s->z[0] + (s->age + dt) * s->z[1] - change;
//if uneven
        ${name}_take(s, sample, change, dt);
//if !uneven
        ${name}_correct(s, sample, change, dt);
//always
        s->age = 0;
//if moving
        ${name}_follow(s, sample, dt, miss${known_argument});
//always
    } else if (timely) {
        s->age += dt;
//if moving
        ${name}_follow(s, sample, dt, 0${known_argument});
//always
    }

    ${name}_derivatives(s, s->age, s->x);
    s->x[0] += s->sample;
}

#endif
