/* What Python gives the core, in plain C: a cipher, codes, and a reader with its limits. */
#ifndef FECTUNNEL_FUZZ_STAND_INS_H
#define FECTUNNEL_FUZZ_STAND_INS_H

#include "input.h"
#include "output.h"
#include "reader.h"

enum { SESSION = 0x12345670, LARGEST_DATAGRAM = 65527 };

/* Hides nothing. Its tag is the nonce, so only the right number and path open a packet. */
extern cipher clear_cipher;

uint32_t take_code_word(input *from);

/* Returns false unless `word` names a short code. */
bool make_code(uint32_t word, stream_code *code);

/* With limits that no input reaches, and one path. */
void start_reader(reader *in, counters *counts);

/* Lowers the limits, so that a few packets can reach them. */
void take_limits(reader *in, input *from);
void take_timing(reader *in, input *from);
double take_seconds(input *from);

/* Cheap enough to call after every step. */
void check_limits(const reader *in);

/* These count again what is held, and compare it with the books. */
void audit_store(const source_store *store);
void audit_reader(const reader *in);

#endif
