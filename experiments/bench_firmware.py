"""Cycles and accuracy of the exported steps on a simulated ATmega328P, and the tutorial's picture.

python -m experiments.bench_firmware

Needs avr-gcc, avr-libc and simavr.
"""

ALPHA_BETA = """
#include <stdint.h>
typedef struct { float x[2]; } hdiff_state;
static inline void hdiff_init(hdiff_state *s) { s->x[0] = s->x[1] = 0; }
static inline void hdiff_step(hdiff_state *s, float sample)
{
    const float predicted = s->x[0] + 0.002f * s->x[1], miss = sample - predicted;
    s->x[0] = predicted + 0.07f * miss;
    s->x[1] += 8.1f * miss;
}
"""
