/* A homogeneous differentiator for one sampling period, written by hdiff_jax.
 * C99 or C++; calls no library, allocates nothing, and takes a bounded time.
 *
 * ${description}
 * The gains come from ${table_bytes} bytes of tables, and are within ${error}% of the exact step's
 * for misses of the prediction from ${lowest} to ${highest}. Beyond those they stay as they are.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *     for (;;) { // once every ${NAME}_DT
 *         ${name}_step(&state, read_sensor()${known_argument});
 *         use(state.x[1]);
 *     }
 *
 * x[0] estimates the signal and x[i] its i-th derivative. Call ${name}_predict for a missing sample.
//if counts
 * A sample is a raw count of size ${unit}, and may wrap at 2^32. Only differences of counts become
 * floats: x[0] is rounded, but the count state.sample and the rest state.z[${m}] keep every digit.
//if !counts
 * A NaN or infinite sample is missing too.
//if period
 * The samples must span no more than one period.
//if known
 * known is the known part of the next higher derivative since the last sample.
//if moving proved
 * state.bounded is 1 while the peak bound holds: the start-up is over, and since then all was in
 * range, and no sample was missing or contradicted the noise and the acceleration.
//if moving !proved
 * No peak bound is proved for this header, so state.bounded is always 0.
//always
 */
#if defined(${NAME}_H) && ${NAME}_H + 0 != ${fingerprint}
#error "another header has the name ${name}: export each design with its own --name"
#endif
#ifndef ${NAME}_H
#define ${NAME}_H ${fingerprint}

//if proved
#include <float.h>
//always
#include <stdint.h>

#ifdef __GNUC__ /* needs no library, and compiles to a move */
#define ${NAME}_COPY __builtin_memcpy
#else
#include <string.h>
#define ${NAME}_COPY memcpy
#endif

#ifdef __AVR__ /* keep the tables in flash, and spare the cycles of a call */
#include <avr/pgmspace.h>
#define ${NAME}_TABLE(table) static const uint16_t table[] PROGMEM
#define ${NAME}_READ(entry) pgm_read_word(entry)
#define ${NAME}_INLINE __attribute__((always_inline)) static inline
#else
#define ${NAME}_TABLE(table) static const uint16_t table[]
#define ${NAME}_READ(entry) (*(entry))
#define ${NAME}_INLINE static inline
#endif

#define ${NAME}_FORMAT_VERSION 1
${defines}
//if proved
/* The proof is for the operations as they are written here, and for all the digits of a ${real}. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || ${too_few_digits}
#define ${NAME}_PROVED 0
#else
#define ${NAME}_PROVED 1
#define ${NAME}_PEAK_BOUND ${peak_bound}
#endif

//if moving
/* The moving start puts the speed on the secant from an anchor sample. */
typedef struct {
    ${sample_type} sample; /* the last one, even if it was skipped */
//if moving whole
    int32_t change, rise; /* from the one before it, and from the anchor */
//if moving summed
    ${real} change, rise; /* from the one before it, and from the anchor */
//if moving direct
    ${real} change, anchor; /* the change from the one before it, and the anchor */
//if moving
    ${wait_type} wait; /* the steps until the reset; 0 after it */
    uint8_t seen; /* the samples in a row, up to 2 */
    uint8_t owed; /* whether the estimate may be far off, so that a reset must come in any case */
    uint8_t in_range; /* whether all since the anchor was */
} ${name}_secant;

//always
typedef struct {
    ${real} x[${NAME}_ORDER]; /* the estimates */
    ${real} z[${NAME}_STATES]; /* the states, per step; z[${m}] is relative to the last sample */
    ${sample_type} sample; /* the last sample that was used */
    uint8_t started;
//if tracking
    uint8_t status; /* ${NAME}_TRACKING, _LAGGING, _SKIPPED or _RESTARTED */
    uint8_t skipped; /* the glitches in a row */
    ${count_type} count; /* the samples in the growing memory; 0 once it has ended */
    uint32_t gate; /* as ${name}_log gives it: a larger miss is an outlier */
    ${real} miss; /* the last one */
//if moving
    ${name}_secant secant;
    uint8_t bounded; /* whether the peak bound holds for x[1] */
//always
} ${name}_state;

/* The bits of a float are nearly its logarithm. These hold the rest, and its inverse. */
${NAME}_TABLE(${name}_log_rest) = {${log_rest}};
${NAME}_TABLE(${name}_exp_rest) = {${exp_rest}};

/* -1024 log2 of the gains, a row for each of evenly spaced logarithms of the miss. */
${NAME}_TABLE(${name}_gains) = {${gains_table}};
//if tracking

/* The same for least squares, by the logarithm of the number of samples. */
${NAME}_TABLE(${name}_fits) = {${fits_table}};
//always

/* The bits of |x| as a float, shifted over the sign. They grow with |x|, and most for NaN. */
static inline uint32_t ${name}_magnitude(${real} x)
{
    const float value = (float)x;
    uint32_t bits;
    ${NAME}_COPY(&bits, &value, sizeof bits);
    return bits << 1;
}

/* 65536 (127 + log2 |x|) */
static inline uint32_t ${name}_log(${real} x)
{
    const uint32_t rough = ${name}_magnitude(x) >> 8;
    return rough + ${NAME}_READ(${name}_log_rest + (uint8_t)(rough >> 8));
}

/* The gain that a table's entry stands for. */
${NAME}_INLINE ${real} ${name}_gain(uint16_t entry)
{
    /* The entry has 6 bits for the exponent and 10 for the mantissa. Bytes are quick on 8 bits. */
    const uint16_t up = (uint16_t)~entry;
    const uint8_t high = (uint8_t)(up >> 2), low = (uint8_t)((uint8_t)up << 6 | 63);
    const uint8_t exponent = (uint8_t)(63 + ((uint8_t)(up >> 8) >> 2));
    const uint16_t part = (uint16_t)(high * 256u + low);
    const uint16_t mantissa = (uint16_t)(part - ${NAME}_READ(${name}_exp_rest + high));
    const uint32_t bits = ((uint32_t)exponent << 24 | (uint32_t)mantissa << 8 | 255) >> 1;
    float value;
    ${NAME}_COPY(&value, &bits, sizeof value);
    return (${real})value;
}

/* Lower each entry to the table's at a place that counts 256 to the row. */
${NAME}_INLINE void ${name}_look_up(uint16_t *entry, const uint16_t *table, uint16_t place)
{
    const uint16_t *row = table + (place >> 8) * ${NAME}_STATES;
    for (uint8_t i = 0; i < ${NAME}_STATES; i++, row++) {
        const uint16_t a = ${NAME}_READ(row), b = ${NAME}_READ(row + ${NAME}_STATES);
        const uint16_t rise = (uint16_t)(a < b ? b - a : a - b), part = place & 255;
        const uint16_t way = (uint16_t)((rise >> 8) * part + (((rise & 255) * part + 128) >> 8));
        const uint16_t found = (uint16_t)(a < b ? a + way : a - way);
        if (found < entry[i]) entry[i] = found;
    }
}

static inline void ${name}_init(${name}_state *s)
{
    for (uint8_t i = 0; i < ${NAME}_ORDER; i++) s->x[i] = 0;
    for (uint8_t i = 0; i < ${NAME}_STATES; i++) s->z[i] = 0;
    s->sample = 0;
    s->started = 0;
//if tracking
    s->status = s->skipped = 0;
    s->count = ${first_count};
    s->gate = ${first_gate};
    s->miss = 0;
//if moving
    s->secant.sample = 0;
    s->secant.change = 0;
    s->secant.wait = ${start_steps};
    s->secant.seen = s->bounded = 0;
    s->secant.owed = s->secant.in_range = 1;
//if moving direct
    s->secant.anchor = 0;
//if moving !direct
    s->secant.rise = 0;
//always
}

//if period
static inline ${real} ${name}_wrapped(${real} x)
{
    if (${name}_magnitude(x) <= ${name}_magnitude(${NAME}_PERIOD / 2)) return x;
    return x < 0 ? x + ${NAME}_PERIOD : x - ${NAME}_PERIOD;
}

//if counts
/* The change from one count to another, across a wrap. */
static inline int32_t ${name}_counts(int32_t from, int32_t to)
{
    int32_t counts = (int32_t)((uint32_t)to - (uint32_t)from);
//if counts period
    if (counts > ${half_period}) counts -= ${whole_period};
    if (counts < -${half_period}) counts += ${whole_period};
//if counts
    return counts;
}

//if tracking
/* Judge a miss of the given log size. Returns whether it is to correct the states. */
static inline uint8_t ${name}_judge(${name}_state *s, ${real} miss, uint32_t size)
{
    const ${real} last = s->miss;
    s->miss = miss;
    /* The first samples only define a polynomial, and cannot contradict it. */
    if (s->count && ++s->count <= ${NAME}_ORDER) size = 0;
    if (s->count > ${last_count}) s->count = 0;
    if (size <= s->gate) {
        uint32_t gate = s->gate - ${gate_decay};
        if (gate < size + ${gate_margin}) gate = size + ${gate_margin};
        s->gate = gate < ${limit} ? ${limit} : gate;
        s->status = size > ${limit} && !s->count ? ${NAME}_LAGGING : ${NAME}_TRACKING;
        s->skipped = 0;
        return 1;
    }
    /* Until a prediction has come true, an earlier sample is as likely to be the wrong one. */
    const uint8_t doubted = s->count != ${NAME}_ORDER + 1;
    s->skipped = (uint8_t)(doubted && s->skipped < ${max_skipped} ? s->skipped + 1 : 0);
    s->status = s->skipped ? ${NAME}_SKIPPED : ${NAME}_RESTARTED;
    if (s->skipped) {
        s->gate += 65536;
    } else if (doubted && ${name}_log(miss - last) <= ${limit}) { /* they agree: the level jumped */
        s->gate -= ${max_skipped} * 65536;
    } else { /* start the memory afresh */
        s->gate += 65536;
        s->count = 1;
    }
    return 0;
}

//if moving
/* Follow the samples, with the log size of their miss. Returns whether it reset the states. */
static inline uint8_t ${name}_follow(${name}_state *s, ${sample_type} sample, uint32_t size${known_parameter})
{
    ${name}_secant *a = &s->secant;
    const ${sample_type} last = a->sample;
    uint8_t in_range = 1;
//if moving proved !counts
    if (${name}_magnitude(sample) > ${name}_magnitude(${NAME}_MAX_SAMPLE)) in_range = 0;
//if moving proved known
    if (${name}_magnitude(known) > ${name}_magnitude(${NAME}_MAX_KNOWN)) in_range = 0;
//if moving
    a->sample = sample;
    a->in_range &= in_range;
    /* Until the reset that is owed, the step's prediction means nothing. */
    uint8_t anchor = !a->seen || (!a->owed && !a->in_range);
    if (!a->owed && size > ${start_miss}) anchor = a->owed = 1;
    if (!anchor && !a->wait) return 0;

    /* A glitch or a jump must not get into the secant, and shows as a bend of three samples. */
//if moving whole
    const int32_t change = ${name}_counts(last, sample);
    const uint32_t bend = (uint32_t)change - (uint32_t)a->change;
    if (a->seen > 1 && (uint32_t)(bend + ${whole_bend}) > 2 * ${whole_bend}) anchor = 1;
    /* Nor may the rise overflow. */
    if ((uint32_t)((uint32_t)change + ${most_counts}) > 2 * ${most_counts}) anchor = 1;
//if moving counts known
    const ${real} change = (${real})${name}_counts(last, sample)${times_unit};
//if moving !counts !tracking
    const ${real} change = ${wrapped}(sample - last);
//if moving !counts tracking
    /* Both are the same unless the last was skipped, and the step has computed the second. */
    const ${real} change = ${wrapped}(s->skipped ? sample - last : sample - s->sample);
//if moving known
    const ${real} push = ${half_square} * known, bend = change - push - a->change;
//if moving !whole !known
    const ${real} bend = change - a->change;
//if moving !whole
    if (a->seen > 1 && ${name}_magnitude(bend) > ${name}_magnitude(${bend})) anchor = 1;
//if moving known
    a->change = change + push;
//if moving !known
    a->change = change;
//if moving
    a->seen = a->seen ? 2 : 1;
    if (anchor) {
//if moving direct
        a->anchor = sample;
//if moving !direct
        a->rise = 0;
//if moving
        a->wait = ${start_steps};
        a->in_range = in_range;
        return 0;
    }
//if moving known
    /* A known acceleration adds to the present speed what the secant, an average, lacks of it. */
    a->rise += change + push * (${real})(2 * (${start_steps} - a->wait) + 1);
//if moving !known !direct
    a->rise += change;
//if moving
    if (--a->wait) return 0;

    s->sample = sample;
    s->z[0] = 0;
//if moving direct
    s->z[1] = (sample - a->anchor) * ${per_step};
//if moving !direct
    s->z[1] = (${real})a->rise * ${per_step};
//if moving
    a->owed = 0;
//if moving tracking
    s->status = s->skipped = 0;
    s->count = 0;
    s->gate = ${limit};
    s->miss = 0;
//if moving
    return 1;
}

//always
/* Correct the states by the miss z[0], whose log size is given. */
static inline void ${name}_correct(${name}_state *s, uint32_t size)
{
    uint16_t entry[${NAME}_STATES];
    const ${real} miss = s->z[0];
//if tracking
    if (s->count && s->count <= ${NAME}_ORDER) { /* interpolate */
        for (uint8_t i = 0; i < (uint8_t)(s->count + ${m}); i++) s->z[i] -= miss;
        return;
    }
//always
    for (uint8_t i = 0; i < ${NAME}_STATES; i++) entry[i] = 65535u;
//if tracking negative
    if (s->gate > ${limit} + ${gate_margin}) size = ${usual}; /* linear after a large miss */
//always
    ${name}_look_up(entry, ${name}_gains, ${gains_place});
//if tracking
    if (s->count) {
        size = ${name}_log((${real})(s->count + ${m}));
        ${name}_look_up(entry, ${name}_fits, ${fits_place});
    }
//always
    s->z[0] = miss - ${name}_gain(entry[0]) * miss;
    for (uint8_t i = 1; i < ${NAME}_STATES; i++) s->z[i] -= ${name}_gain(entry[i]) * miss;
}

/* Move the derivatives on by one step. */
static inline void ${name}_coast(${name}_state *s${known_parameter})
{
//if known
    static const ${real} weights[${NAME}_ORDER] = {${known_weights}};
    for (uint8_t i = 0; i < ${NAME}_ORDER; i++) s->z[${m} + i] += weights[i] * known;
//always
    for (int i = ${NAME}_STATES - 2; i > ${m}; i--) s->z[i] += s->z[i + 1];
}

${NAME}_INLINE void ${name}_estimates(${name}_state *s)
{
${estimates}
//if moving proved
    ${name}_secant *a = &s->secant;
    if (!a->owed && ${name}_magnitude(s->x[1]) > ${name}_magnitude(${NAME}_MAX_SPEED)) a->in_range = 0;
    s->bounded = ${NAME}_PROVED && !a->owed && !a->wait && a->in_range;
//always
}

/* Let one step pass without a sample, and update s->x. */
static inline void ${name}_predict(${name}_state *s${known_parameter})
{
    if (!s->started) return;
//if moving
    s->secant.seen = 0;
    s->secant.owed = 1;
//always
    ${name}_coast(s${known_argument});
    s->z[${m}] = ${wrapped}(s->z[${m}] + s->z[${m} + 1]);
    ${name}_estimates(s);
}

/* Take the next sample, and update s->x. */
static inline void ${name}_step(${name}_state *s, ${sample_type} sample${known_parameter})
{
    ${real} *z = s->z;
//if !counts
    if (${name}_magnitude(sample) >= 0xff000000u) { /* infinite or NaN */
        ${name}_predict(s${known_argument});
        return;
    }
//always
    if (!s->started) {
        s->started = 1;
        s->sample = sample;
//if moving
        s->secant.sample = sample;
        s->secant.seen = 1;
//if moving direct
        s->secant.anchor = sample;
//if moving proved !counts
        s->secant.in_range = ${name}_magnitude(sample) <= ${name}_magnitude(${NAME}_MAX_SAMPLE);
//always
        ${name}_estimates(s);
        return;
    }
    ${name}_coast(s${known_argument});
//if counts
    const ${real} change = (${real})${name}_counts(s->sample, sample)${times_unit};
//if !counts
    const ${real} change = sample - s->sample;
//always
    const ${real} miss = z[${m} + 1] - ${wrapped}(change - z[${m}]);
//if !tracking !filter
    const uint32_t size = ${name}_log(miss);
//if tracking
    const uint32_t size = ${name}_log(miss);
//if moving
    if (${name}_follow(s, sample, size${known_argument})) {
        ${name}_estimates(s);
        return;
    }
//if tracking
    const uint8_t used = ${name}_judge(s, miss, size);
    z[${m}] = used ? miss : s->skipped ? ${wrapped}(z[${m}] + z[${m} + 1]) : 0;
    if (!s->skipped) s->sample = sample;
//if !tracking
    z[${m}] = miss;
    s->sample = sample;
//if tracking filter
    for (int i = ${m} - 1; i >= 0; i--) {
        if (s->count == 1) z[i] = 0;
        else if (used || i < ${m} - 1) z[i] += z[i + 1];
    }
//if !tracking filter
    for (int i = ${m} - 1; i >= 0; i--) z[i] += z[i + 1];
//if filter
    ${name}_correct(s, ${name}_log(z[0]));
//if tracking !filter
    if (used) ${name}_correct(s, size);
//if !tracking !filter
    ${name}_correct(s, size);
//always
    ${name}_estimates(s);
}

#endif
