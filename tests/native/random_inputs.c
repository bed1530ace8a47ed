/* Runs a fuzzer's harness on seeded random inputs, where there is no libFuzzer. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { INPUTS = 1500, LONGEST = 512 };

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

int main(int count, char **arguments)
{
    uint8_t bytes[LONGEST];
    srand(1);
    for (int number = 0; number < INPUTS; number++) {
        /* The harnesses take 0 for the ordinary choice, so some inputs should have many. */
        int zeros_in_four = rand() % 4;
        size_t size = (size_t)rand() % LONGEST;
        for (size_t at = 0; at < size; at++) {
            bytes[at] = rand() % 4 < zeros_in_four ? 0 : (uint8_t)rand();
        }
        LLVMFuzzerTestOneInput(bytes, size);
    }
    printf("%s took %d inputs\n", count > 0 ? arguments[0] : "it", INPUTS);
    return 0;
}
