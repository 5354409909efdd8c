"""A model as C on a RISC-V core with no divider, through emx-onnx-cgen, GCC and qemu."""
