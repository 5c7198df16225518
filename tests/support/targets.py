"""Running exported code: on this machine, on a simulated ATmega328P or Cortex-M, and in Octave."""

import ctypes
import hashlib
import re
import subprocess
from pathlib import Path
from string import Template

import numpy as np
from numpy.typing import ArrayLike

STRICT = "-std=c99 -pedantic -Wall -Wextra -Wconversion -Wdouble-promotion -Wshadow -Werror"

_HOST = Template("""
#include "hdiff.h"
void run(int n, const $type *x, const $real *dt, const $real *known, double *out);
void run(int n, const $type *x, const $real *dt, const $real *known, double *out) {
    hdiff_state s;
    hdiff_init(&s);
    (void)dt, (void)known;
    for (int k = 0; k < n; k++) {
        hdiff_step(&s, x[k]$more);
        for (int i = 0; i < HDIFF_ORDER; i++) *out++ = (double)s.x[i];
        *out++ = $status;
    }
}
""")

# Timer 1 counts cycles, and its overflow flag gives a 17th bit.
_AVR = Template("""
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include "hdiff.h"
static const uint32_t samples[] PROGMEM = {$samples};
static hdiff_state s;
static void put(char c) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = c; }
static void hex(uint32_t x) {
    for (int i = 28; i >= 0; i -= 4) put("0123456789abcdef"[x >> i & 15]);
}
__attribute__((noinline)) void step($type x) { hdiff_step(&s, x$more); }
int main(void) {
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1;
    hdiff_init(&s);
    for (unsigned k = 0; k < sizeof samples / 4; k++) {
        union { uint32_t bits; $type x; float slope; } u = {pgm_read_dword(samples + k)};
        TCNT1 = 0;
        TIFR1 = 1 << TOV1;
        step(u.x);
        const uint32_t cycles = TCNT1 + ((uint32_t)(TIFR1 & 1 << TOV1) << 16);
        u.slope = s.x[1];
        hex(cycles), hex(u.bits), put('\\n');
    }
    cli();
    sleep_mode();
}
""")


# Each processor's flags, and a board of QEMU that has it. The M4F fuses its multiply-adds.
CORTEX = {
    "M0": ("-mcpu=cortex-m0", "microbit"),
    "M4F": ("-mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -ffp-contract=fast", "mps2-an386"),
}

# The program has no library and no static variables, and prints through the debugger's calls.
_ARM = Template("""
#include "hdiff.h"
static const uint32_t samples[] = {$samples};
static void debugger(uint32_t call, uintptr_t argument) {
    register uint32_t r0 __asm__("r0") = call;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}
__attribute__((noinline)) static void run(void) {
    hdiff_state s;
    hdiff_init(&s);
    for (unsigned k = 0; k < sizeof samples / 4; k++) {
        union { uint32_t bits; $type x; float slope; } u = {samples[k]};
        char line[11];
        hdiff_step(&s, u.x);
        u.slope = s.x[1];
        for (int i = 0; i < 8; i++) line[i] = "0123456789abcdef"[u.bits >> (28 - 4 * i) & 15];
        line[8] = s.bounded ? '+' : '-', line[9] = '\\n', line[10] = 0;
        debugger(4, (uintptr_t)line); /* write */
    }
}
static void reset(void) {
#ifdef __ARM_FP
    *(volatile uint32_t *)0xe000ed88 = 0xfu << 20; /* switch the FPU on */
    __asm__ volatile("dsb; isb");
#endif
    run();
    debugger(0x18, 0x20026); /* exit */
}
__attribute__((used, section(".vectors")))
static const struct { uint32_t stack; void (*reset)(void); } vectors = {0x20004000, reset};
""")
_LAYOUT = "SECTIONS { .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } }"


def on_host(
    header: str,
    folder: Path,
    x: np.ndarray,
    dt: ArrayLike = 0.0,
    known: ArrayLike = 0.0,
    flags: str = "",
    bounded: bool = False,
) -> np.ndarray:
    """A row for each sample: the estimates, and the status or else whether they are ``bounded``."""
    arguments = re.search(r"hdiff_step\(hdiff_state \*s, (\w+) sample(.*)\)", header)
    real = re.search(r"(\w+) x\[HDIFF_ORDER\]", header)[1]
    more = "".join(f", {name}[k]" for name in ("dt", "known") if name in arguments[2])
    status = "s.status" if "HDIFF_TRACKING" in header else "0"
    status = "s.bounded" if bounded else status
    (folder / "hdiff.h").write_text(header)
    source = _HOST.substitute(type=arguments[1], real=real, more=more, status=status)
    (folder / "driver.c").write_text(source)
    # A library is loaded only once under each name, so that is a digest of what it is made of.
    library = folder / f"driver{hashlib.sha256((header + source + flags).encode()).hexdigest()}.so"
    if not library.exists():
        build = f"cc {STRICT} -O1 -c -fPIC {flags} driver.c"
        subprocess.run(build.split(), cwd=folder, check=True)
        subprocess.run(["cc", "-shared", "driver.o", "-o", library, "-lm"], cwd=folder, check=True)
    types = {"double": np.float64, "float": np.float32, "int32_t": np.int32}
    columns = [
        np.broadcast_to(column, len(x)).astype(types[kind], order="C")
        for column, kind in ((x, arguments[1]), (dt, real), (known, real))
    ]
    out = np.empty((len(x), int(re.search(r"HDIFF_ORDER (\d)", header)[1]) + 1))
    ctypes.CDLL(str(library)).run(len(x), *(column.ctypes for column in columns), out.ctypes)
    return out


def on_avr(header: str, folder: Path, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cycles and the first derivative for each sample. The program stays in main.elf."""
    arguments = re.search(r"hdiff_step\(hdiff_state \*s, (\w+) sample(.*)\)", header)
    bits = x.astype(np.int32 if arguments[1] == "int32_t" else np.float32).view(np.uint32)
    more = ", HDIFF_DT" * ("dt" in arguments[2]) + ", 0.3f" * ("known" in arguments[2])
    samples = ", ".join(map(hex, bits))
    (folder / "hdiff.h").write_text(header)
    (folder / "main.c").write_text(_AVR.substitute(samples=samples, type=arguments[1], more=more))
    build = "avr-gcc -mmcu=atmega328p -Os -std=c99 -Wall -Wextra -Werror main.c -o main.elf -lm"
    subprocess.run(build.split(), cwd=folder, check=True)
    run = "simavr -m atmega328p -f 16000000 main.elf"
    done = subprocess.run(run.split(), cwd=folder, capture_output=True, text=True, timeout=600)
    rows = re.findall(r"([0-9a-f]{8})([0-9a-f]{8})", done.stdout + done.stderr)
    cycles, slopes = np.array([[int(word, 16) for word in row] for row in rows], np.uint32).T.copy()
    return cycles, slopes.view(np.float32)


def on_arm(header: str, folder: Path, x: np.ndarray, processor: str) -> np.ndarray:
    """A row for each sample: the speed, and whether it is bounded. It leaves main.elf."""
    kind = re.search(r"hdiff_step\(hdiff_state \*s, (\w+) sample", header)[1]
    bits = x.astype(np.int32 if kind == "int32_t" else np.float32).view(np.uint32)
    (folder / "hdiff.h").write_text(header)
    (folder / "main.c").write_text(_ARM.substitute(samples=", ".join(map(hex, bits)), type=kind))
    (folder / "layout.ld").write_text(_LAYOUT)
    flags, board = CORTEX[processor]
    build = (
        f"arm-none-eabi-gcc {STRICT} -O2 -mthumb {flags} -ffreestanding -nostdlib -T layout.ld "
        "main.c -lgcc -o main.elf"
    )
    subprocess.run(build.split(), cwd=folder, check=True)
    run = f"qemu-system-arm -M {board} -nodefaults -display none -semihosting -kernel main.elf"
    done = subprocess.run(
        run.split(), cwd=folder, capture_output=True, text=True, timeout=120, check=True
    )
    rows = re.findall(r"([0-9a-f]{8})([+-])", done.stdout + done.stderr)
    slopes = np.array([int(word, 16) for word, _ in rows], np.uint32).view(np.float32)
    return np.c_[slopes, [sign == "+" for _, sign in rows]]


def in_octave(folder: Path, script: str) -> str:
    """What the script prints."""
    command = ["octave", "--no-gui", "--norc", "--quiet", "--no-history", "--eval", script]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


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
