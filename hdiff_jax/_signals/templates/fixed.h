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
//always
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdint.h>

#ifdef __AVR__ /* keep the tables in flash */
#include <avr/pgmspace.h>
#define ${NAME}_TABLE(table) static const uint16_t table[] PROGMEM
#define ${NAME}_READ(entry) pgm_read_word(entry)
#else
#define ${NAME}_TABLE(table) static const uint16_t table[]
#define ${NAME}_READ(entry) (*(entry))
#endif

#define ${NAME}_FORMAT_VERSION 1
${defines}
typedef struct {
    ${real} x[${NAME}_ORDER]; /* the estimates */
    ${real} z[${NAME}_STATES]; /* the states, per step; z[${m}] is relative to the last sample */
    ${sample_type} sample; /* the last sample that was used */
    uint8_t started;
//if tracking
    uint8_t status; /* ${NAME}_TRACKING, _LAGGING, _SKIPPED or _RESTARTED */
    uint8_t skipped; /* the glitches in a row */
    uint32_t count; /* the samples in the growing memory; 0 once it has ended */
    uint32_t gate; /* as ${name}_log gives it: a larger miss is an outlier */
    ${real} miss; /* the last one */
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

typedef union { float value; uint32_t bits; } ${name}_float;

/* 65536 (127 + log2 |x|) */
static inline uint32_t ${name}_log(${real} x)
{
    const ${name}_float f = {(float)x};
    const uint32_t rough = (f.bits << 1) >> 8;
    return rough + ${NAME}_READ(${name}_log_rest + (uint8_t)(rough >> 8));
}

/* The gain that a table's entry stands for. */
static inline ${real} ${name}_gain(uint16_t entry)
{
    const uint16_t up = (uint16_t)~entry, part = (uint16_t)(up << 6 | 63);
    const uint16_t mantissa = (uint16_t)(part - ${NAME}_READ(${name}_exp_rest + (part >> 8)));
    ${name}_float f;
    f.bits = ((uint32_t)(63 + (up >> 10)) << 24 | (uint32_t)mantissa << 8 | 255) >> 1;
    return (${real})f.value;
}

/* Lower each entry to the table's at a place that counts 256 to the row. */
static inline void ${name}_look_up(uint16_t *entry, const uint16_t *table, uint16_t place)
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
//always
}

//if period
static inline ${real} ${name}_wrapped(${real} x)
{
    const ${name}_float f = {(float)x}, half = {(float)${NAME}_PERIOD / 2};
    if (f.bits << 1 <= half.bits << 1) return x;
    return f.bits >> 31 ? x + ${NAME}_PERIOD : x - ${NAME}_PERIOD;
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
        s->gate -= ${gate_decay};
        if (s->gate < size + ${gate_margin}) s->gate = size + ${gate_margin};
        if (s->gate < ${limit}) s->gate = ${limit};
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

//always
/* Correct the states by the miss z[0], whose log size is given. */
static inline void ${name}_correct(${name}_state *s, uint32_t size)
{
    uint16_t entry[${NAME}_STATES];
    const ${real} miss = s->z[0];
//if tracking
    if (s->count && s->count <= ${NAME}_ORDER) { /* interpolate */
        for (uint8_t i = 0; i < s->count + ${m}; i++) s->z[i] -= miss;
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
    for (uint8_t i = 0; i < ${NAME}_STATES; i++) s->z[i] -= ${name}_gain(entry[i]) * miss;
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

static inline void ${name}_estimates(${name}_state *s)
{
${estimates}
}

/* Let one step pass without a sample, and update s->x. */
static inline void ${name}_predict(${name}_state *s${known_parameter})
{
    if (!s->started) return;
    ${name}_coast(s${known_argument});
    s->z[${m}] = ${wrapped}(s->z[${m}] + s->z[${m} + 1]);
    ${name}_estimates(s);
}

/* Take the next sample, and update s->x. */
static inline void ${name}_step(${name}_state *s, ${sample_type} sample${known_parameter})
{
    ${real} *z = s->z;
//if !counts
    const ${name}_float f = {(float)sample};
    if (f.bits << 1 >= 0xff000000u) {
        ${name}_predict(s${known_argument});
        return;
    }
//always
    if (!s->started) {
        s->started = 1;
        s->sample = sample;
        ${name}_estimates(s);
        return;
    }
    ${name}_coast(s${known_argument});
//if counts
    int32_t counts = (int32_t)((uint32_t)sample - (uint32_t)s->sample);
//if counts period
    if (counts > ${half_period}) counts -= ${whole_period};
    if (counts < -${half_period}) counts += ${whole_period};
//if counts
    const ${real} change = (${real})counts${times_unit};
//if !counts
    const ${real} change = sample - s->sample;
//always
    const ${real} miss = z[${m} + 1] - ${wrapped}(change - z[${m}]);
//if tracking
    const uint32_t size = ${name}_log(miss);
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
    ${name}_correct(s, ${name}_log(miss));
//always
    ${name}_estimates(s);
}

#endif
