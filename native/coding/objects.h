/* The Python objects that wrap an encoder and a decoder. */
#ifndef FECTUNNEL_OBJECTS_H
#define FECTUNNEL_OBJECTS_H

#include <Python.h>

#include "decoder.h"
#include "encoder.h"

typedef struct {
    PyObject_HEAD
    stream_encoder encoder;
} EncoderObject;

typedef struct {
    PyObject_HEAD
    stream_decoder decoder;
} DecoderObject;

extern PyTypeObject *encoder_type;
extern PyTypeObject *decoder_type;

static inline stream_encoder *encoder_of(PyObject *object)
{
    return &((EncoderObject *)object)->encoder;
}

static inline stream_decoder *decoder_of(PyObject *object)
{
    return &((DecoderObject *)object)->decoder;
}

#endif
