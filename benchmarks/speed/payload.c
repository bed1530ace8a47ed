/* Datagrams whose every byte, and length, follow from their header. */
#include "load.h"

enum { NOISE_OFFSETS = 1 << 14 };

static uint8_t noise[NOISE_OFFSETS + LARGEST_DATAGRAM];

/* SplitMix64's finaliser. */
static uint64_t mix(uint64_t value)
{
    value += 0x9e3779b97f4a7c15;
    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
    value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
    return value ^ (value >> 31);
}

static uint64_t check_of(const Header *header, size_t size)
{
    uint64_t identity = (uint64_t)header->run << 32 | header->number;
    return mix(mix(mix(identity) ^ (uint64_t)header->sent_at) ^ size);
}

void make_noise(void)
{
    for (size_t at = 0; at < sizeof noise; at++) {
        noise[at] = (uint8_t)mix(at);
    }
}

void write_payload(uint8_t *datagram, size_t size, Header header)
{
    header.check = check_of(&header, size);
    memcpy(datagram, &header, sizeof header);
    memcpy(datagram + sizeof header, noise + header.check % NOISE_OFFSETS, size - sizeof header);
}

bool read_payload(const uint8_t *datagram, size_t size, Header *header)
{
    if (size < sizeof *header || size > LARGEST_DATAGRAM) {
        return false;
    }
    memcpy(header, datagram, sizeof *header);
    const uint8_t *expected = noise + header->check % NOISE_OFFSETS;
    return header->check == check_of(header, size) &&
           memcmp(datagram + sizeof *header, expected, size - sizeof *header) == 0;
}
