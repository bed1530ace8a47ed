/* Checks a kernel against arithmetic of its own, with no Python, so that it can be cross-compiled.
 *
 * usage: kernels NAME, where NAME must be the kernel that this processor gets by default.
 */
#define _DEFAULT_SOURCE
#include "gf256.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { ALIGNMENTS = 16, LONGEST_AT_EVERY_ALIGNMENT = 300, LONGEST = 2048, MARGIN = 64 };

static uint8_t powers[2 * 255];
static uint8_t logarithms[256];
static uint8_t noise[4 * LONGEST];
static unsigned long cases;

/* By logarithms, where the product's tables come from long multiplication. */
static void fill_logarithms(void)
{
    unsigned power = 1;
    for (unsigned exponent = 0; exponent < 255; exponent++) {
        powers[exponent] = (uint8_t)power;
        powers[exponent + 255] = (uint8_t)power;
        logarithms[power] = (uint8_t)exponent;
        power = power & 0x80 ? (power << 1) ^ 0x11d : power << 1;
    }
}

static uint8_t product(uint8_t left, uint8_t right)
{
    return left && right ? powers[logarithms[left] + logarithms[right]] : 0;
}

static void fill(uint8_t *bytes, size_t length)
{
    memcpy(bytes, noise + (size_t)rand() % (sizeof noise - length), length);
}

/* The `margin` bytes on each side of the target must stay as they are. */
static void check(uint8_t *target, const uint8_t *source, uint8_t weight, size_t length,
                  size_t margin)
{
    uint8_t expected[LONGEST + 2 * MARGIN];
    fill(target - margin, length + 2 * margin);
    memcpy(expected, target - margin, length + 2 * margin);
    for (size_t at = 0; at < length; at++) {
        expected[margin + at] ^= product(weight, source[at]);
    }
    gf_add_scaled(target, source, weight, length);
    if (memcmp(expected, target - margin, length + 2 * margin) != 0) {
        fprintf(stderr, "wrong at weight %u, length %zu, alignments %u and %u\n", weight, length,
                (unsigned)((uintptr_t)target % ALIGNMENTS),
                (unsigned)((uintptr_t)source % ALIGNMENTS));
        exit(1);
    }
    cases++;
}

/* A page between two that fault, to catch reads as well as writes beyond the ends. */
static uint8_t *fenced_page(size_t size)
{
    uint8_t *pages = mmap(NULL, 3 * size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED || mprotect(pages + size, size, PROT_READ | PROT_WRITE) != 0) {
        perror("mapping a page");
        exit(1);
    }
    return pages + size;
}

static void check_every_product(uint8_t *target, uint8_t *source)
{
    for (unsigned value = 0; value < 256; value++) {
        source[value] = (uint8_t)value;
    }
    for (unsigned weight = 0; weight < 256; weight++) {
        check(target + MARGIN, source, (uint8_t)weight, 256, MARGIN);
    }
}

static void check_every_alignment(uint8_t *target, uint8_t *source)
{
    for (size_t length = 0; length <= LONGEST_AT_EVERY_ALIGNMENT; length++) {
        for (size_t pair = 0; pair < ALIGNMENTS * ALIGNMENTS; pair++) {
            uint8_t *from = source + pair / ALIGNMENTS;
            fill(from, length);
            check(target + MARGIN + pair % ALIGNMENTS, from, (uint8_t)rand(), length, MARGIN);
        }
    }
}

static void check_at_the_fences(uint8_t *target, uint8_t *source, size_t page)
{
    fill(source, LONGEST);
    fill(source + page - LONGEST, LONGEST);
    for (size_t length = 0; length <= LONGEST; length++) {
        check(target, source + page - length, (uint8_t)rand(), length, 0);
        check(target + page - length, source, (uint8_t)rand(), length, 0);
    }
}

int main(int count, char **words)
{
    gf_init();
    const gf_kernel *chosen = gf_kernels();
    if (count != 2 || strcmp(words[1], chosen->name) != 0 || gf_add_scaled != chosen->add_scaled) {
        fprintf(stderr, "usage: kernels NAME; the default kernel here is %s\n", chosen->name);
        return 1;
    }
    fill_logarithms();
    for (size_t at = 0; at < sizeof noise; at++) {
        noise[at] = (uint8_t)rand();
    }
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    uint8_t *target = fenced_page(page);
    uint8_t *source = fenced_page(page);
    check_every_product(target, source);
    check_every_alignment(target, source);
    check_at_the_fences(target, source, page);
    printf("%s: %lu cases passed\n", chosen->name, cases);
    return 0;
}
