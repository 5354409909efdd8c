/* The attributes that every attention op has. */
#ifndef ONNXLUT_ATTENTION_SETTINGS_H
#define ONNXLUT_ATTENTION_SETTINGS_H

#include "attention/problem.h"
#include "common/binding.h"

/* Reads `scale` and the two tables. */
OrtStatus *lut_attention_settings(const OrtKernelInfo *info, Settings *settings);

#endif
