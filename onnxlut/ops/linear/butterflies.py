"""The rotation as sums and differences, for `--no-divider`.

A block of 32 then costs 5 sums a value, and not a MatMul's 32 products and sums. That takes more nodes, but a
core with no floating-point unit pays about 100 instructions for each operation.
"""

from onnxlut.model.fragment import END, Fragment


def rotated_by_sums(f: Fragment, x: str, width: int, block: int) -> str:
    """As `arithmetic.rotation.rotate`, for an `x` whose last axis has this `width`."""
    whole, stages = width - width % block, block.bit_length() - 1
    blocks = x if whole == width else f.slice(x, 0, whole, -1)
    # With the channels first, every step runs along contiguous memory.
    y = f.transpose(f.op("Reshape", blocks, f.ints(-1, 1, block)), 2, 1, 0)
    for _ in range(stages):
        halves = f.ops("Split", [y], [True, True], axis=0, num_outputs=2 if f.opset >= 18 else None)
        y = f.concat(f.op("Add", *halves), f.op("Sub", *halves), axis=1)
    # The stages leave the channels in bit-reversed order.
    order = [int(f"{channel:0{stages}b}"[::-1], 2) for channel in range(block)]
    y = f.transpose(f.op("Gather", y, f.ints(*order), axis=1), 0, 2, 1)
    y = f.restore_shape(y if f.opset >= 14 else f.op("Reshape", y, f.ints(-1)), blocks)
    return y if whole == width else f.concat(y, f.slice(x, whole, END, -1), axis=-1)
