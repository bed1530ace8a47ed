/* A digest of all that the core makes, which must be the same on every processor. */
#ifndef FECTUNNEL_FUZZ_OUTPUT_H
#define FECTUNNEL_FUZZ_OUTPUT_H

#include "batch.h"

/* Until this is called, nothing is noted, which keeps the fuzzers quick. */
void start_digest(void);

void note_bytes(span bytes);
void note_number(uint64_t number);
void note_records(const batch *records);
uint64_t digest(void);

#endif
