"""What can be known about a graph before it runs: types, shapes, constants, patterns and dataflow."""
