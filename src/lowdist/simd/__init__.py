"""LLVM vector code: emitting instructions, register tiles, and rows as integer codes."""
