/* Runs a fuzzer's harness on seeded random inputs, where there is no libFuzzer. Prints a digest of
   the packets and datagrams that the core made of them. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "output.h"

enum { INPUTS = 1500, LONGEST = 512 };

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

int main(void)
{
    uint8_t bytes[LONGEST];
    srand(1);
    start_digest();
    for (int number = 0; number < INPUTS; number++) {
        /* The harnesses take 0 for the ordinary choice, so some inputs should have many. */
        int zeros_in_four = rand() % 4;
        size_t size = (size_t)rand() % LONGEST;
        for (size_t at = 0; at < size; at++) {
            bytes[at] = rand() % 4 < zeros_in_four ? 0 : (uint8_t)rand();
        }
        LLVMFuzzerTestOneInput(bytes, size);
    }
    printf("%d inputs passed, with the digest %016" PRIx64 "\n", INPUTS, digest());
    return 0;
}
