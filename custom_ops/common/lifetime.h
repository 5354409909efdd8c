/* ONNX Runtime unloads a library with its session options, but the ops' domain is kept for good. */
#ifndef ONNXLUT_LIFETIME_H
#define ONNXLUT_LIFETIME_H

/* Keeps the shared library in the process until it ends. */
void lut_stay_loaded(void);

#endif
