/* The writer's paths and codes. Slots are made in slots.c, and control packets in controls.c. */
#include "writer.h"

#include <math.h>
#include <stdlib.h>

sending_path *writer_path(writer *out, size_t number)
{
    if (out->paths[number] == NULL && (out->paths[number] = malloc(sizeof(sending_path)))) {
        *out->paths[number] = (sending_path){
            .number = number,
            .packet_size = LEAST_PACKET_SIZE,
            .capacity = LEAST_CAPACITY,
            .sent.limits = &out->store_limits,
            .last_data_at = -INFINITY,
            .burst_at = -INFINITY,
        };
    }
    return out->paths[number];
}

static void end_code(running_code *ended)
{
    if (ended->encoder != NULL) {
        encoder_release(ended->encoder);
        free(ended->encoder);
    }
    *ended = (running_code){0};
}

static coding_status start_code(running_code *started, uint32_t word, const stream_code *code)
{
    started->word = word;
    started->encoder = calloc(1, sizeof(stream_encoder));
    if (started->encoder == NULL) {
        stream_code unused = *code;
        code_release(&unused);
        return CODING_NO_MEMORY;
    }
    coding_status status = encoder_init(started->encoder, code);
    if (status != CODING_OK) {
        end_code(started);
    }
    return status;
}

coding_status path_change_code(sending_path *path, uint32_t word, const stream_code *code,
                               int64_t drain_end)
{
    running_code started = {0};
    coding_status status = code != NULL ? start_code(&started, word, code) : CODING_OK;
    if (status != CODING_OK) {
        return status;
    }
    running_code old = path->code;
    old.end = old.encoder != NULL && encoder_widest(old.encoder) > 0 ? drain_end : 0;
    for (size_t at = 0; at < MAX_DRAINS; at++) {
        running_code *drain = &path->drains[at];
        if (drain_end == 0 || drain->end <= path->next_slot) {
            end_code(drain);
        } else if (drain->word == started.word) {
            end_code(&started);
            started = *drain;
            *drain = (running_code){0};
        }
        if (drain->encoder == NULL && old.end > path->next_slot) {
            *drain = old;
            old = (running_code){0};
        }
    }
    end_code(&old);
    path->code = started;
    return CODING_OK;
}

bool seal_packet(writer *out, sending_path *path, uint32_t kind, uint8_t *packet, size_t size)
{
    int64_t *counter = kind == KIND_SLOT ? &path->next_slot : &path->next_control;
    uint64_t number = (uint64_t)(*counter)++;
    uint8_t nonce[NONCE_SIZE];
    make_nonce(nonce, path->number, kind, number);
    uint8_t *at = write_big_endian(packet, kind | (out->session ^ path->number), 4);
    path->wire_bytes += SEAL_SIZE + size + path->ip_overhead;
    return out->key->seal(out->key, nonce, write_big_endian(at, number, 4), size);
}

void count_repair_bytes(writer *out, sending_path *path, size_t size)
{
    path->repair_bytes += size;
    out->counts->repair_bytes += size;
}

void writer_rest(writer *out, double now)
{
    for (size_t number = 0; number < MAX_PATHS; number++) {
        sending_path *path = out->paths[number];
        if (path != NULL && now - path->last_data_at > out->deadline) {
            store_free(&path->sent);
        }
    }
}

void writer_free(writer *out)
{
    for (size_t number = 0; number < MAX_PATHS; number++) {
        sending_path *path = out->paths[number];
        if (path != NULL) {
            path_change_code(path, UNCODED, NULL, 0);
            store_free(&path->sent);
            free(path);
        }
    }
}
