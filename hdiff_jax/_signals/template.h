/* A homogeneous differentiator, written by hdiff_jax. C99; needs only libm; allocates nothing.
 *
 * ${description}
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *     for (;;) {
 *         ${name}_step(&state, read_sensor(), dt);
 *         use(state.x[1]);
 *     }
 *
 * x[0] estimates the signal and x[i] its i-th derivative. A NaN or infinite sample is missing and
 * is bridged by prediction; x[0] is NaN until the first real sample. A sample whose dt is not a
 * positive number is ignored. Do not compile with -ffast-math, which removes the tests for NaN.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <math.h>

#define ${NAME}_FORMAT_VERSION 1
#define ${NAME}_ORDER ${order}
${defines}
typedef struct {
    ${real} x[${NAME}_ORDER]; /* the estimates */
    ${real} z[${NAME}_ORDER]; /* the method's states; z[0] is relative to the last sample */
    ${real} sample; /* the last sample that was not missing */
    ${real} age; /* the time since then */
    ${real} h; /* the step that led to it */
} ${name}_state;

/* With the gains k[i], rate = k[n]^(1/n), shape[i] = k[i] / rate^i and kappa = d / r[1]. */
static const ${real} ${name}_kappa = ${kappa};
static const ${real} ${name}_rate = ${rate};
static const ${real} ${name}_shape[${NAME}_ORDER] = {${shape}};

static inline void ${name}_init(${name}_state *s)
{
    for (int i = 0; i < ${NAME}_ORDER; i++) s->x[i] = s->z[i] = 0;
    s->x[0] = s->sample = NAN;
    s->age = s->h = 0;
}

//if implicit
/* The terms shape[i] w^i of the polynomial P at w = exp(v). Returns P = 1 + their sum. */
static inline ${real} ${name}_terms(${real} v, ${real} *term)
{
    const ${real} w = exp${f}(v);
    ${real} power = 1, total = 1;
    for (int i = 0; i < ${NAME}_ORDER; i++) {
        power *= w;
        term[i] = ${name}_shape[i] * power;
        total += term[i];
    }
    return total;
}

/* The root of v + kappa log P(v) = c. Newton's method approaches it from one side. */
static inline ${real} ${name}_root(${real} c)
{
    static const ${real} powers[${NAME}_ORDER] = {${powers}};
    const ${real} ceiling = ${ceiling}, tolerance = ${tolerance};
    ${real} v = c > 0 ? c / ${last_power} : c, term[${NAME}_ORDER];
    if (v > ceiling) v = ceiling;
    for (int count = 0; count < ${max_steps}; count++) {
        const ${real} total = ${name}_terms(v, term), old = v;
        ${real} slope = 1;
        for (int i = 0; i < ${NAME}_ORDER; i++) slope += powers[i] * term[i];
        v -= (v + ${name}_kappa * log${f}(total) - c) * (total / slope);
        if (v > ceiling) v = ceiling;
        if (${name}_kappa < 0 ? v < old : v > old) v = old;
        if (!(fabs${f}(v - old) > tolerance)) break;
    }
    return v;
}

/* Backward Euler: each term of P takes its share of the prediction's miss. */
static inline void ${name}_correct(${real} *z, ${real} change, ${real} h)
{
    ${real} term[${NAME}_ORDER];
    for (int i = ${NAME}_ORDER - 2; i >= 0; i--) z[i] += h * z[i + 1];
    ${real} miss = z[0] - change;
    const ${real} size = fabs${f}(miss) > ${tiny} ? fabs${f}(miss) : ${tiny};
    const ${real} c = log${f}(${name}_rate * h) + ${name}_kappa * log${f}(size);
    const ${real} total = ${name}_terms(${name}_root(c), term);
    for (int i = ${NAME}_ORDER - 2; i > 0; i--) term[i] += term[i + 1];
    z[0] = miss / total;
    for (int i = 1; i < ${NAME}_ORDER; i++) {
        miss /= h;
        z[i] -= miss * (term[i] / total);
    }
}
//if explicit
/* Forward Euler. The correction acts for dt only: over a long gap it would overshoot. */
static inline void ${name}_correct(${real} *z, ${real} change, ${real} h, ${real} dt)
{
    const ${real} size = fabs${f}(z[0]) > ${tiny} ? fabs${f}(z[0]) : 1;
    const ${real} q = pow${f}(size, ${name}_kappa);
    ${real} push = dt * z[0];
    for (int i = 0; i < ${NAME}_ORDER; i++) {
        if (i + 1 < ${NAME}_ORDER) z[i] += h * z[i + 1];
        if (i == 0) z[i] -= change;
        z[i] -= ${name}_shape[i] * ${name}_rate * push * q;
        push = push * ${name}_rate * q;
    }
}
//always

/* Take one sample, dt after the one before, and update s->x. */
static inline void ${name}_step(${name}_state *s, ${real} sample, ${real} dt)
{
    const int timely = dt > 0 && isfinite(dt);
    if (isnan(s->sample)) {
        if (isfinite(sample)) s->sample = sample;
    } else if (timely && isfinite(sample)) {
        ${real} change = sample - s->sample;
//if period
        change -= ${NAME}_PERIOD * rint${f}((change - s->age * s->z[1]) / ${NAME}_PERIOD);
//always
        s->h = s->age + dt;
//if implicit
        ${name}_correct(s->z, change, s->h);
//if explicit
        ${name}_correct(s->z, change, s->h, dt);
//always
        s->sample = sample;
        s->age = 0;
    } else if (timely) {
        s->age += dt;
    }

    /* Horner's scheme for the derivatives, now, of the polynomial that the states describe. */
    s->x[0] = s->z[${NAME}_ORDER - 1];
    for (int i = ${NAME}_ORDER - 2; i >= 0; i--) {
        const int top = ${NAME}_ORDER - 1 - i;
        const ${real} weight = 1 / (${real})(i + 1);
//if implicit
        const ${real} lever = s->age + (${real})i * s->h;
//if explicit
        const ${real} lever = s->age;
//always
        s->x[top] = weight * (${real})top * s->x[top - 1];
        for (int m = top - 1; m > 0; m--)
            s->x[m] = weight * ((${real})m * s->x[m - 1] + lever * s->x[m]);
        s->x[0] = s->z[i] + weight * lever * s->x[0];
    }
    s->x[0] += s->sample;
}

#endif
