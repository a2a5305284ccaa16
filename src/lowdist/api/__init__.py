"""The entry points `audit`, `recall`, `compress`, `reduce`, `embed` and `load`, each in the module of its name, and
the class `CompactIndex`.

An entry point checks its arguments, calls the layers below, and connects the result with its HTML report, which those
layers may not import.
"""
