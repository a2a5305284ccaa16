"""LLVM vector code: register tiles, and rows as integer codes."""
